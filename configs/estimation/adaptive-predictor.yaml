# The adaptive precoder's prediction of a later subframe
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AdaptivePredictor
    learning_rate: 0.005
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    antennas: 16
    srs_repetitions: 2
    subframes: 2
    horizon: 2
    batch_size: 64
trainer:
  max_steps: 5300
