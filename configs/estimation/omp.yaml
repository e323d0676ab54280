# OMP with one atom per antenna
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.OMPEstimator
data:
  class_path: pagnn_lightning.data.EstimationData
