# The recipe of the shipped complex PA-GNN precoder for wideband links
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandComplexPAGNNPrecoder
      init_args:
        width: 8
        layers: 3
        user_layers: 5
    learning_rate: 0.007
    weight_decay: 0.03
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
    batch_size: 1
    val_samples: 30
    train_ranges:
      antennas: [8, 64]
      rows: [1, 4]
      polarizations: [1, 2]
      users: [2, 12]
      subcarriers: [24, 192]
      comb: [1, 2]
      speed_kmh: [10, 45]
      uplink_snr_db: [-10, 20]
      downlink_snr_db: [0, 20]
trainer:
  max_steps: 10000
  val_check_interval: 3000
