# What a user of `pagnn.estimate` gets who gives neither the noise nor the speed
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.tasks.PipelineEstimator
data:
  class_path: pagnn_lightning.data.EstimationData
