# A soft threshold in the angle-delay domain
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.ThresholdEstimator
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
