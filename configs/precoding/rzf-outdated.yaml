# RZF for each group of subcarriers, on the last LMMSE estimate
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.OutdatedRZFPrecoder
      init_args:
        loading: 3  # The best of 1, 3, 10 and 30 on the urban link's validation users.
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
