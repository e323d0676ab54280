title: Precoding at width 128, N = 16, K = 8 and 10 dB
task: precoding
seeds: [0, 1, 2]
settings:
  data.batch_size: 8
  trainer.max_steps: 6000
  model.policy.width: 128
methods:
  - {config: transformer, settings: {model.learning_rate: 0.003}, seeds: [0]}
  - {config: gnn-2d, settings: {model.learning_rate: 0.001}}
  - {config: gnn-1d2d, settings: {model.learning_rate: 0.001}}
  - {config: pagnn, settings: {model.learning_rate: 0.001}}
