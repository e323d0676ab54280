# A cell-free network: complex PA-GNN, with each site as a panel
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.CellFreePAGNNPrecoder
      init_args:
        width: 12
        layers: 1
        user_layers: 5
        gate_width: 32
    learning_rate: 0.02
    optimizer: muon
    momentum: 0.9
link: cell-free
data:
  class_path: pagnn_lightning.data.CellFreeData
  init_args:
    batch_size: 4
trainer:
  max_steps: 8000
  val_check_interval: 1000
