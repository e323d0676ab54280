title: Precoding on the urban link from four soundings, one period ahead, at 10 dB
task: precoding
relative_to: robust-perfect
sweep:
  data.subframe_s: [0.0005, 0.001, 0.0025, 0.005, 0.01]
settings:
  data.source: Urban
  data.source.train_users: 2000  # They only give the cell's covariances.
  data.subframes: 4
  data.downlink_subframe: 1
methods:
  - rzf-outdated
  - {name: wiener, config: wideband-wiener}
  - autoregressive
  - {name: adaptive-shipped, config: wideband-adaptive, weights: adaptive}
  - robust-perfect
