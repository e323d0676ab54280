model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: my_network.AngleGate
      init_args:
        width: 128
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    antennas: 16
trainer:
  max_steps: 600
