# A cell-free network: RZF over all sites, backed off to their limits
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.CentralRZFPrecoder
link: cell-free
data:
  class_path: pagnn_lightning.data.CellFreeData
