seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: 4
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: 500
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: false
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PAGNNPrecoder
      init_args:
        subframes: 2
        width: 4
        layers: 2
        domain: spatial
        directions: 128
        lag_window: null
        gain: 0.0625
        skip: false
        embedding: null
        user_antennas: 1
        embedded_users: 0
    learning_rate: 0.01
    warmup_fraction: 0.05
    equal_power_fraction: 0.1
    optimizer: adam
    objective:
      class_path: pagnn_lightning.radio.ProportionalFairness
    constraint:
      class_path: pagnn_lightning.radio.PerAntennaPower
      init_args:
        back_off: false
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    downlink_snr_db: 10.0
    downlink_subframe: 2
    subcarrier_group: 1
    link_adaptation: false
    user_weights: null
    streams: null
    source:
      class_path: pagnn_lightning.data.SalehValenzuela
      init_args:
        clusters: 2
        rays: 5
        gain_variance: 1.0
        azimuth_range_deg:
        - -90.0
        - 90.0
        elevation_range_deg:
        - -45.0
        - 45.0
        angle_spread_deg: 5.0
        movement_range_deg:
        - -180.0
        - 180.0
        cluster_delay_s: 3.0e-07
        ray_delay_s: 3.0e-08
        cross_polar_db: 8.0
        user_sectors: false
    antennas: 4
    array: ula
    spacing_wavelengths: 0.5
    row_spacing_wavelengths: null
    subcarriers: null
    subcarrier_spacing_hz: 30000.0
    comb: 1
    hops: 1
    unused_subcarriers: null
    users: 2
    user_antennas: null
    subframes: null
    srs_repetitions: null
    uplink_snr_db: 10.0
    gain_spread_db: 0.0
    power_control: 0.0
    impairments: null
    speed_kmh: 30.0
    walker_share: 0.0
    carrier_hz: 3500000000.0
    subframe_s: 0.001
    batch_size: 4
    shares_batch: false
    train_samples: null
    val_samples: 8
    test_samples: 9
    train_ranges: null
    seed: null
    num_workers: 0
weights: null
run:
  name: null
  experiment: null
  tags: {}
  checkpoint_steps: 250
  patience_s: 300.0
