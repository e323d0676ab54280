title: Spatial estimation at width 128 with Muon, on 100,000 fixed samples
task: estimation
settings:
  data.batch_size: 256
  data.train_samples: 100000
  trainer.max_steps: 9000
  model.policy.width: 128
  model.optimizer: muon
  model.learning_rate: 0.003  # It won for both in estimation-converged, at seed 0 and 9,000 steps.
relative_to: cnn-attention
methods: [cnn-attention, pagnn-spatial]
