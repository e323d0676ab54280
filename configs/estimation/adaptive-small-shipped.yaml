# The recipe of the shipped adaptive-small estimator: one narrow round, for the paper's channel
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AdaptiveEstimator
      init_args:
        width: 32
        rounds: 1
    learning_rate: 0.005
    optimizer: muon
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    train_ranges:
      antennas: [64, 256]
      uplink_snr_db: [0, 20]
trainer:
  max_steps: 8000
  val_check_interval: 1000
