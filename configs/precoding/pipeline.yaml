# What a user of `pagnn.precode` gets who gives neither the noise nor the speed
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.tasks.PipelinePrecoder
data:
  class_path: pagnn_lightning.data.PrecodingData
