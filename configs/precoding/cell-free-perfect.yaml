# Bound: the same solver on a cell-free network's true channel
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PerfectSitesBound
link: cell-free
data:
  class_path: pagnn_lightning.data.CellFreeData
