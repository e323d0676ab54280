# The predictor that finds each user's Doppler spectrum, and needs no speed
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.SpectralPredictor
    learning_rate: 0.003
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    subframes: 8
    horizon: 1
    test_samples: 1000
    batch_size: 1
trainer:
  max_steps: 2000
