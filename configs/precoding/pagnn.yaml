# PA-GNN
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PAGNNPrecoder
      init_args:
        width: 32
        layers: 5
        directions: auto
    learning_rate: 0.01
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 32
trainer:
  max_steps: 5300
