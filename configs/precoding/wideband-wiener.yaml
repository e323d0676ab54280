# Wiener prediction with the cell's covariances, then the robust step for each group
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandWienerPrecoder
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
