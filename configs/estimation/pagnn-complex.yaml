# Complex PA-GNN, which is this project's extension and the network to start from
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.ComplexPAGNNEstimator
      init_args:
        width: 8
        layers: 6
    learning_rate: 0.01
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 8
trainer:
  max_steps: 3000
