# OMP on a finer grid
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.OMPEstimator
      init_args:
        oversampling: 4
data:
  class_path: pagnn_lightning.data.EstimationData
