# Complex PA-GNN from a hybrid array's pilots, with learned combiners
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.ComplexPAGNNEstimator
      init_args:
        width: 12
        layers: 6
        gate_width: 32
    learning_rate: 0.03
    optimizer: muon
    momentum: 0.8
    learn_pilots: true
link: hybrid
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 16
trainer:
  max_steps: 1000
