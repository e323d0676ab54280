# A surface: complex PA-GNN on its elements, and then alternating optimisation
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.TwoStagePrecoder
      init_args:
        estimator:
          class_path: pagnn_lightning.policies.SurfacePAGNNEstimator
          init_args:
            width: 8
            layers: 4
            gate_width: 16
        precoder:
          class_path: pagnn_lightning.policies.AlternatingPrecoder
          init_args:
            iterations: 2
    learning_rate: 0.02
    optimizer: muon
    momentum: 0.9
    equal_power_fraction: 0
link: ris
data:
  class_path: pagnn_lightning.data.SurfaceData
  init_args:
    batch_size: 12
trainer:
  max_steps: 3500
  val_check_interval: 500
