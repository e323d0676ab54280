# Wideband LMMSE with each user's own covariances, taken from its SRS
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.UserLMMSEEstimator
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
