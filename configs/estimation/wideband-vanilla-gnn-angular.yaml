# The vanilla GNN in the angle-delay domain
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandVanillaGNNEstimator
      init_args:
        width: 32
        layers: 4
        domain: angular
        batch_norm: false
        skip: true
    learning_rate: 0.03
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 4
trainer:
  max_steps: 4500
