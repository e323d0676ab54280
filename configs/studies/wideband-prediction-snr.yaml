title: Prediction on the urban link against the SNR, two subframes ahead
task: estimation
metric: nmse_db
sweep:
  data.uplink_snr_db: [-10, 0, 10, 20]
settings:
  data.source: Urban
  data.source.train_users: 2000  # They only give the cell's covariances.
  data.subframes: 2
  data.horizon: 2
  data.test_samples: 1000
methods:
  - {name: adaptive-held, config: wideband-adaptive, weights: adaptive}
  - {name: wiener, config: wideband-wiener}
  - autoregressive
  - {name: adaptive-shipped, config: wideband-adaptive-predictor, weights: adaptive}
