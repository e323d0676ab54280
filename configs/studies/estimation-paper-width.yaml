title: Estimation at width 128, N = 128 and 10 dB
task: estimation
seeds: [0, 1, 2]
settings:
  data.batch_size: 8
  trainer.max_steps: 6000
methods:
  - config: vanilla-gnn
    settings: {model.policy.width: 128, model.learning_rate: 0.002}
  - config: transformer-no-pe
    settings: {model.policy.width: 128, model.learning_rate: 0.0007}
  - config: transformer
    settings: {model.policy.width: 128, model.learning_rate: 0.002}
    seeds: [0]
  - config: transformer-angular
    settings: {model.policy.width: 128, model.learning_rate: 0.003}
  - config: cnn-attention
    settings: {model.policy.width: 128, model.learning_rate: 0.003}
    seeds: [0]
  - config: cnn-attention-angular
    settings: {model.policy.width: 128, model.learning_rate: 0.01}
  - config: dual-cnn  # The paper keeps it narrow.
    settings: {model.learning_rate: 0.003}
  - config: pagnn-spatial
    settings: {model.policy.width: 128, model.learning_rate: 0.003}
    seeds: [0]
  - config: pagnn
    settings: {model.policy.width: 128, model.learning_rate: 0.003}
