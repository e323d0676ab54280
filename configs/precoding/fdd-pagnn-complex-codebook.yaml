# FDD with many paths: users report their pilots by a codebook, and complex PA-GNN precodes
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.ComplexPAGNNPrecoder
      init_args:
        width: 12
        layers: 4
        user_layers: 2
        gate_width: 32
    learning_rate: 0.02
    optimizer: muon
    momentum: 0.9
    learn_pilots: true
link: fdd
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 8
trainer:
  max_steps: 4000
