# The recipe of the shipped complex PA-GNN estimator for wideband links
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandComplexPAGNNEstimator
      init_args:
        width: 6
        layers: 6
    learning_rate: 0.007
    log_loss: true
link: urban
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    source:
      class_path: pagnn_lightning.data.MixedChannels
      init_args:
        clusters: 20
        paper_share: 0.05
        rayleigh_share: 0.01
    batch_size: 2
    val_samples: 100
    train_ranges:
      antennas: [4, 128]
      rows: [1, 4]
      polarizations: [1, 2]
      subcarriers: [12, 512]
      comb: [1, 4]
      missed_share: [0, 0.5]
      uplink_snr_db: [-12, 30]
trainer:
  max_steps: 9000
  val_check_interval: 3000
