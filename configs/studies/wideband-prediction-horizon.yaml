title: Prediction on the urban link against the horizon, at 10 dB
task: estimation
metric: nmse_db
sweep:
  data.horizon: [1, 2, 3, 4]
settings:
  data.source: Urban
  data.source.train_users: 2000  # They only give the cell's covariances.
  data.subframes: 2
  data.test_samples: 1000
methods:
  - {name: adaptive-held, config: wideband-adaptive, weights: adaptive}
  - {name: wiener, config: wideband-wiener}
  - autoregressive
  - {name: adaptive-shipped, config: wideband-adaptive-predictor, weights: adaptive}
