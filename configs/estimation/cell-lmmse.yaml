# Wideband LMMSE with the cell's covariances over antennas and subcarriers
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.CellLMMSEEstimator
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
