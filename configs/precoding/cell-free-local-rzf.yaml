# A cell-free network: RZF at each site, on its own MMSE estimates
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.LocalPrecoder
link: cell-free
data:
  class_path: pagnn_lightning.data.CellFreeData
