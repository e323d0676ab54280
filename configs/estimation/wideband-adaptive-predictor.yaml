# The wideband adaptive precoder's prediction of a later subframe
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandAdaptivePredictor
    learning_rate: 0.003
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    subframes: 2
    horizon: 2
    test_samples: 1000
    batch_size: 4
trainer:
  max_steps: 2000
