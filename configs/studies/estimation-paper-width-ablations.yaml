title: Spatial estimation at width 128, by the length of the training
task: estimation
sweep:
  trainer.max_steps: [6000, 18000]
settings:
  data.batch_size: 8
  model.policy.width: 128
  model.learning_rate: 0.003
methods:
  - cnn-attention
  - pagnn-spatial
  - {name: "spatial, lag window", config: pagnn-spatial, settings: {model.policy.lag_window: 48}}
