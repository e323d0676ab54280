# Complex PA-GNN with Adam, which needs twice the steps. Most studies were trained with it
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
    learning_rate: 0.005
    optimizer: adam
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 8
trainer:
  max_steps: 3600
