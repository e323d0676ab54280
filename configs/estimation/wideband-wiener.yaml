# Wiener prediction with the cell's covariances over antennas and subcarriers
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandWienerPredictor
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    subframes: 2
    horizon: 2
    test_samples: 1000
