# PA-GNN in the angular domain with the paper's 128 directions, which alias on a large array
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PAGNNEstimator
      init_args:
        width: 32
        layers: 4
        domain: angular
        directions: 128
        gain: 0.015625
        batch_norm: true
    learning_rate: 0.007
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 32
trainer:
  max_steps: 4500
