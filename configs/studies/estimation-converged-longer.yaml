title: Spatial estimation at width 128 with Muon, on 4.6 million samples
task: estimation
seeds: [0, 1]
settings:
  data.batch_size: 256
  data.train_samples: 4608000
  trainer.max_steps: 18000
  model.policy.width: 128
  model.optimizer: muon
  model.learning_rate: 0.003  # It won for both in estimation-converged, at seed 0 and 9,000 steps.
relative_to: cnn-attention
methods: [cnn-attention, pagnn-spatial]
