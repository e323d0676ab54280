# PA-GNN with positional attention along the subcarriers too
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandPAGNNPrecoder
      init_args:
        width: 32
        layers: 5
    learning_rate: 0.003
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    array: upa:2x8x2
    subcarriers: 96
    subcarrier_spacing_hz: 120000
    subcarrier_group: 12
    srs_repetitions: 1
    val_samples: 60
    test_samples: 125
    batch_size: 2
trainer:
  max_steps: 5300
