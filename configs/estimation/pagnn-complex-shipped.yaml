# The recipe of the shipped complex PA-GNN estimator
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.ComplexPAGNNEstimator
      init_args:
        width: 12
        layers: 8
        gate_width: 32
    learning_rate: 0.005
    optimizer: muon
    log_loss: true
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    source:
      class_path: pagnn_lightning.data.MixedChannels
      init_args:
        clusters: 2
        paper_share: 0.8
        rayleigh_antennas: 9
    batch_size: 12
    val_samples: 500
    train_ranges:
      antennas: [6, 512]
      uplink_snr_db: [-12, 32]
trainer:
  max_steps: 21000
  val_check_interval: 3000
