# Adaptive positional attention, trained at one setting
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AdaptiveEstimator
    learning_rate: 0.001
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 32
trainer:
  max_steps: 4500
