# Least squares on the urban link
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.LSEstimator
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
