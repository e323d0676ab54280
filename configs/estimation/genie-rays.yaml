# Bound: LMMSE that knows every ray's angle
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.GenieRaysBound
data:
  class_path: pagnn_lightning.data.EstimationData
