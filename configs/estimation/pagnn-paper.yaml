# PA-GNN with the paper's hyper-parameters, for a GPU
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PAGNNEstimator
      init_args:
        width: 128
        layers: 4
        domain: angular
        directions: 128
        gain: 0.015625
        batch_norm: true
    learning_rate: 0.01
    optimizer: muon  # The paper names none.
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 256
    train_samples: 100000
trainer:
  max_steps: 40000  # About 100 passes over the set. The paper gives no training length.
