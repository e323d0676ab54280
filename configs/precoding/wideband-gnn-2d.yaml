# The wideband PA-GNN without its positional attention
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandGNN2DPrecoder
      init_args:
        width: 32
        layers: 5
    learning_rate: 0.01
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 2
trainer:
  max_steps: 5300
