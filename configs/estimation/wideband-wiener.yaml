# Wiener prediction with the cell's covariances over antennas and subcarriers
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandWienerPredictor
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    array: upa:2x8x2
    subcarriers: 96
    subcarrier_spacing_hz: 120000
    subframes: 2
    horizon: 2
    val_samples: 500
    test_samples: 1000
