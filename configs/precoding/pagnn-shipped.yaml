# The first part of the shipped PA-GNN's training
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PAGNNPrecoder
      init_args:
        width: 64
        layers: 5
    learning_rate: 0.005
    warmup_fraction: 0.024
    equal_power_fraction: 0.024
    compile: auto
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 64
trainer:
  max_steps: 40000
  val_check_interval: 2000
