# The recipe of the shipped adaptive precoder for UPAs
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AdaptivePrecoder
    learning_rate: 0.003
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    source:
      class_path: pagnn_lightning.data.MixedChannels
      init_args:
        clusters: 2
        paper_share: 0.5
        rayleigh_share: 0.03
    array: upa
    batch_size: 8
    val_samples: 250
    train_ranges:
      antennas: [4, 64]
      users: [1, 8]
      subframes: [1, 5]
      uplink_snr_db: [-5, 27]
      downlink_snr_db: [0, 30]
      downlink_subframe: [1, 5]
      speed_kmh: [0, 65]
trainer:
  max_steps: 8000
  val_check_interval: 2000
