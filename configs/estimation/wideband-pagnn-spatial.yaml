# PA-GNN over ports and subcarriers, in the space-frequency domain
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandPAGNNEstimator
      init_args:
        width: 32
        layers: 4
        domain: spatial
        directions: auto
        gain: 0.0625
        batch_norm: false
        skip: true
    learning_rate: 0.01
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 4
trainer:
  max_steps: 4500
