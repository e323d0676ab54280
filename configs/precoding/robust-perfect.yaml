# The robust step for each group of subcarriers, with perfect channel state information
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PerfectGroupBound
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
