# Burg's predictor in each beam and delay
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AutoregressivePredictor
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    subframes: 2
    horizon: 2
    test_samples: 1000
