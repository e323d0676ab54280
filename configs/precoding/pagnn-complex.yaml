# Complex PA-GNN, which is this project's extension and the network to start from
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.ComplexPAGNNPrecoder
      init_args:
        width: 12
        layers: 2
        user_layers: 6
        gate_width: 32
    learning_rate: 0.02
    optimizer: muon
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 8
trainer:
  max_steps: 1800
