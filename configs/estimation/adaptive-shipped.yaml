# The recipe of the shipped adaptive estimator for ULAs
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AdaptiveEstimator
    learning_rate: 0.003
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    source:
      class_path: pagnn_lightning.data.MixedChannels
      init_args:
        clusters: 2
        rayleigh_antennas: 9
    batch_size: 32
    train_ranges:
      antennas: [6, 1024]
      uplink_snr_db: [-12, 32]
trainer:
  max_steps: 28000
  val_check_interval: 2000
