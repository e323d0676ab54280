# WMMSE on the last sounded subframe's LMMSE estimate
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.OutdatedWMMSEPrecoder
data:
  class_path: pagnn_lightning.data.PrecodingData
