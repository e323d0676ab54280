# Complex PA-GNN, whose gates act on beams and delays
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandComplexPAGNNPrecoder
      init_args:
        width: 8
        layers: 3
        user_layers: 5
    learning_rate: 0.01
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 1
trainer:
  max_steps: 4000
