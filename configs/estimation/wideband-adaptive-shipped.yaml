# The recipe of the shipped wideband estimator
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandAdaptiveEstimator
    learning_rate: 0.007
    optimizer: muon
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    source:
      class_path: pagnn_lightning.data.MixedChannels
      init_args:
        clusters: 20
        paper_share: 0.05
        rayleigh_share: 0.01
    batch_size: 3
    val_samples: 200
    test_samples: 4000
    train_ranges:
      antennas: [4, 256]
      rows: [1, 8]
      polarizations: [1, 2]
      subcarriers: [12, 4096]
      comb: [1, 4]
      missed_share: [0, 0.8]
      uplink_snr_db: [-17, 32]
trainer:
  max_steps: 13000
  val_check_interval: 1000
