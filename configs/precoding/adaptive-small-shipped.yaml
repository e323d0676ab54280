# The recipe of the shipped adaptive-small precoder: one round, for the paper's channel
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AdaptivePrecoder
      init_args:
        width: 48
        rounds: 1
        iterations: 8
        double_precision: false
    learning_rate: 0.005
    optimizer: muon
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 8
    train_ranges:
      uplink_snr_db: [5, 17]
      speed_kmh: [15, 45]
trainer:
  max_steps: 8000
  val_check_interval: 2000
