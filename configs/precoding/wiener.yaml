# Wiener prediction, then robust WMMSE
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WienerPrecoder
data:
  class_path: pagnn_lightning.data.PrecodingData
