title: Precoding in the urban macrocell and microcell, at 10 dB
task: precoding
relative_to: robust-perfect
sweep:
  data.source.scenario: [UMa, UMi]
settings:
  data.source: Urban
  data.link_adaptation: true
methods:
  - rzf-outdated
  - {name: wiener, config: wideband-wiener}
  - autoregressive
  - {name: gnn-2d, config: wideband-gnn-2d, train_at: UMa}
  - name: pagnn-no-window
    config: wideband-pagnn
    settings: {model.policy.lag_window: null}
    train_at: UMa
  - {name: adaptive-shipped, config: wideband-adaptive, weights: adaptive}
  - robust-perfect
