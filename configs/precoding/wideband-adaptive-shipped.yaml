# The recipe of the shipped wideband precoder and predictor
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandAdaptivePrecoder
    learning_rate: 0.007
    optimizer: muon
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    source:
      class_path: pagnn_lightning.data.MixedChannels
      init_args:
        clusters: 20
        paper_share: 0.05
        rayleigh_share: 0.01
    subcarriers: 48
    users: 4
    batch_size: 1
    val_samples: 40
    test_samples: 4000
    train_ranges:
      antennas: [4, 128]
      rows: [1, 4]
      polarizations: [1, 2]
      users: [1, 1]
      subcarriers: [12, 1024]
      comb: [1, 4]
      missed_share: [0, 0.5]
      subframes: [1, 8]
      subframe_s: [0.0003, 0.01]
      downlink_subframe: [1, 4]
      speed_kmh: [0, 65]
      uplink_snr_db: [-15, 27]
      downlink_snr_db: [5, 30]
trainer:
  max_steps: 12000
  val_check_interval: 1000
