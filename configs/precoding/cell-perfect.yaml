# MIMO WMMSE on the true channel
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PerfectGroupBound
link: cell
data:
  class_path: pagnn_lightning.data.PrecodingData
