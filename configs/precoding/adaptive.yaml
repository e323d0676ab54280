# Adaptive positional attention, trained at one setting
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AdaptivePrecoder
    learning_rate: 0.005
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 8
trainer:
  max_steps: 5300
