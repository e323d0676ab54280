# The second part of that recipe, on richer channels. Give it the first's result as --weights.
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.SpectralPrecoder
    learning_rate: 0.002
    optimizer: muon
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    source:
      class_path: pagnn_lightning.data.MixedChannels
      init_args:
        clusters: 24
        rays: 30
        paper_share: 0.05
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
    seed: 1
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
      subframes: [3, 40]
      subframe_s: [0.0006, 0.012]
      downlink_subframe: [1, 4]
      speed_kmh: [0, 65]
      uplink_snr_db: [-12, 30]
      downlink_snr_db: [8, 35]
      batch_size: [1, 4]
trainer:
  max_steps: 3000
  val_check_interval: 1000
