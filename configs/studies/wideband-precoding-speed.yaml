title: Precoding on the urban link against the speed, at 10 dB
task: precoding
relative_to: robust-perfect
sweep:
  data.speed_kmh: [3, 15, 30, 60]
settings:
  data.source: Urban
  data.link_adaptation: true
methods:
  - rzf-outdated
  - {name: wiener, config: wideband-wiener}
  - autoregressive
  - {name: gnn-2d, config: wideband-gnn-2d, train_at: 30}
  - name: pagnn-no-window
    config: wideband-pagnn
    settings: {model.policy.lag_window: null}
    train_at: 30
  - {name: adaptive-shipped, config: wideband-adaptive, weights: adaptive}
  - robust-perfect
