# Complex PA-GNN on a hybrid array, with learned combiners
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.ComplexPAGNNPrecoder
      init_args:
        width: 12
        layers: 6
        user_layers: 2
        gate_width: 32
    learning_rate: 0.03
    optimizer: muon
    momentum: 0.8
    learn_pilots: true
link: hybrid
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 8
trainer:
  max_steps: 3000
