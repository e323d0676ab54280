# The adaptive model over beams and delays
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandAdaptiveEstimator
    learning_rate: 0.003
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 4
trainer:
  max_steps: 4500
