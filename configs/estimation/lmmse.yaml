# LMMSE with the long-term covariance
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.LMMSEEstimator
data:
  class_path: pagnn_lightning.data.EstimationData
