# Complex PA-GNN, whose gates act on beams and delays
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandComplexPAGNNEstimator
      init_args:
        width: 6
        layers: 5
    learning_rate: 0.01
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 2
trainer:
  max_steps: 5000
