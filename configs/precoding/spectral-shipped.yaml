# The recipe of the shipped precoder and predictor that need no speed
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.SpectralPrecoder
    learning_rate: 0.005
    optimizer: muon
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    source:
      class_path: pagnn_lightning.data.MixedChannels
      init_args:
        clusters: 20
        paper_share: 0.1
        rayleigh_share: 0.01
    impairments:  # Jumps that are too small for the pipeline to be sure of.
      user_share: 0.05
      phase_jump_deg: 20
      power_jump_db: 1.5
      timing_jump_s: 1.0e-8
      jump_chance: 0.5
      missed_chance: 0.3
    subcarriers: 32
    users: 2
    subframes: 4
    batch_size: 1
    val_samples: 24
    test_samples: 4000
    hop_order: ascending
    train_ranges:
      antennas: [4, 128]
      rows: [1, 4]
      polarizations: [1, 2]
      users: [1, 1]
      subcarriers: [1, 2048]
      comb: [1, 2]
      missed_share: [0, 0.3]
      hops: [2, 4]
      subframes: [2, 48]
      subframe_s: [0.0004, 0.015]
      downlink_subframe: [1, 4]
      speed_kmh: [0, 65]
      uplink_snr_db: [-12, 30]
      downlink_snr_db: [8, 35]
      batch_size: [1, 4]
trainer:
  max_steps: 15000
  val_check_interval: 1000
