# Ablation: positions as input features, in the spatial domain
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.VanillaGNNEstimator
      init_args:
        width: 32
        layers: 4
        domain: spatial
        input_positions: true
        batch_norm: false
    learning_rate: 0.03
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 32
trainer:
  max_steps: 4500
