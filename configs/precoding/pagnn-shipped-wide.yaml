# The last part of the shipped PA-GNN's training: give pagnn-shipped-muon, widened, as --weights
weights: null  # With this key here, --weights leaves the rates below as they are.
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PAGNNPrecoder
      init_args:
        width: 96
        layers: 5
    learning_rate: 0.0015
    warmup_fraction: 0.01
    equal_power_fraction: 0
    optimizer: muon
    compile: auto
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 64
    seed: 2  # Other samples than the earlier parts'.
trainer:
  max_steps: 30000
  val_check_interval: 2000
