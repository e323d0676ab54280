# `pagnn.precode` on the reference cell, given neither the noise nor the speeds
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.tasks.PipelinePrecoder
link: cell
data:
  class_path: pagnn_lightning.data.PrecodingData
