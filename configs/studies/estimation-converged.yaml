title: Spatial estimation at width 128 with Muon
task: estimation
seeds: [0, 1]
sweep:  # One pass, so that each sample is fresh.
  data.train_samples: [576000, 2304000]
  trainer.max_steps: [2250, 9000]
settings:
  data.batch_size: 256
  model.policy.width: 128
  model.optimizer: muon
relative_to: cnn-attention
methods:  # Each has its two best rates of estimation-converged-rates.
  - config: transformer
    search: {model.learning_rate: [0.003, 0.01]}
    seeds: [0]
  - config: cnn-attention
    search: {model.learning_rate: [0.003, 0.01]}
  - config: pagnn-spatial
    search: {model.learning_rate: [0.003, 0.01]}
  - name: pagnn-spatial, M = 128
    config: pagnn-spatial
    settings: {model.policy.directions: 128}
    search: {model.learning_rate: [0.003, 0.01]}
    seeds: [0]
