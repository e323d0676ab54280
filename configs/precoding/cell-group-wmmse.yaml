# MIMO WMMSE on the shipped estimator's estimate of the last sounding
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.tasks.PipelinePrecoder
      init_args:
        model: group-wmmse
        estimator: adaptive
link: cell
data:
  class_path: pagnn_lightning.data.PrecodingData
