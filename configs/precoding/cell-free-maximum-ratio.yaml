# A cell-free network: each site aims at its MMSE estimates
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.LocalPrecoder
      init_args:
        beams: maximum-ratio
link: cell-free
data:
  class_path: pagnn_lightning.data.CellFreeData
