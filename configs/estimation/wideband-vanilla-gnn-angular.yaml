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
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    array: upa:2x8x2
    subcarriers: 96
    subcarrier_spacing_hz: 120000
    val_samples: 500
    test_samples: 2000
    batch_size: 4
trainer:
  max_steps: 4500
