# LMMSE with the covariance of each batch of SRS itself
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.SampleLMMSEEstimator
data:
  class_path: pagnn_lightning.data.EstimationData
