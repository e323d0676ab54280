title: Precoding on the urban link against the SNR of the SRS
task: precoding
relative_to: robust-perfect
sweep:
  data.uplink_snr_db: [-10, 0, 10, 20]
settings:
  data.source: Urban
  data.link_adaptation: true
methods:
  - rzf-outdated
  - {name: wiener, config: wideband-wiener}
  - autoregressive
  - {name: gnn-2d, config: wideband-gnn-2d}
  - {name: pagnn-no-window, config: wideband-pagnn, settings: {model.policy.lag_window: null}}
  - {name: pagnn-complex, config: wideband-pagnn-complex}
  - {name: pagnn-complex-shipped, config: wideband-pagnn-complex, weights: pagnn-complex}
  - {name: adaptive-shipped, config: wideband-adaptive, weights: adaptive}
  - robust-perfect
