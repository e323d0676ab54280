# Reference: LMMSE that knows the cluster centres
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.GenieClustersBound
data:
  class_path: pagnn_lightning.data.EstimationData
