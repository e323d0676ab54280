# The recipe of the shipped complex PA-GNN precoder
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.ComplexPAGNNPrecoder
      init_args:
        width: 16
        layers: 2
        user_layers: 8
        gate_width: 32
    learning_rate: 0.004
    equal_power_fraction: 0.02
    optimizer: muon
    momentum: 0.95
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    source:
      class_path: pagnn_lightning.data.MixedChannels
      init_args:
        clusters: 2
        paper_share: 0.9
        rayleigh_share: 0.01
    batch_size: 16
    val_samples: 250
    train_ranges:
      antennas: [4, 64]
      users: [2, 12]
      uplink_snr_db: [2, 18]
      downlink_snr_db: [0, 20]
trainer:
  max_steps: 24000
  val_check_interval: 3000
