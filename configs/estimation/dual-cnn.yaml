# A spatial CNN, then an angular one
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.DualCNNEstimator
      init_args:
        width: 32
        layers: 4
        batch_norm: false
    learning_rate: 0.01
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 32
trainer:
  max_steps: 4500
