# A cell-free network: the robust solver on the MMSE estimates and their errors
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.RobustSitesPrecoder
link: cell-free
data:
  class_path: pagnn_lightning.data.CellFreeData
