# Least squares: the SRS itself
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.LSEstimator
data:
  class_path: pagnn_lightning.data.EstimationData
