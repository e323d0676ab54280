# Wiener prediction of a later subframe
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WienerPredictor
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    antennas: 16
    srs_repetitions: 2
    subframes: 2
    horizon: 2
