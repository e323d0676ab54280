title: Prediction against the horizon, N = 16 and 10 dB
task: estimation
metric: sgcs
sweep:
  data.horizon: [1, 2, 3, 4]
settings:
  data.antennas: 16
  data.srs_repetitions: 2
  data.subframes: 2
methods:
  - {name: adaptive-held, config: adaptive, weights: adaptive}
  - wiener
  - {name: adaptive-shipped, config: adaptive-predictor, weights: adaptive}
