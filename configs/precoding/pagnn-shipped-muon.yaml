# The second part of the shipped PA-GNN's training: give the first, pagnn-shipped, as --weights
weights: null  # With this key here, --weights leaves the rates below as they are.
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PAGNNPrecoder
      init_args:
        width: 64
        layers: 5
    learning_rate: 0.002
    warmup_fraction: 0.01
    equal_power_fraction: 0
    optimizer: muon
    compile: auto
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 64
    seed: 1  # Other samples than the first half's.
trainer:
  max_steps: 40000
  val_check_interval: 2000
