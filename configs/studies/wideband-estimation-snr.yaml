title: Estimation on the urban link against the SNR
task: estimation
metric: nmse_db
sweep:
  data.uplink_snr_db: [-10, 0, 10, 20]
settings:
  data.source: Urban
  data.val_samples: 200
  data.test_samples: 1000
methods:
  - {name: ls, config: wideband-ls}
  - threshold
  - cell-lmmse
  - user-lmmse
  - {name: vanilla-gnn-angular, config: wideband-vanilla-gnn-angular}
  - {name: cnn-attention-angular, config: wideband-cnn-attention-angular}
  - name: pagnn-spatial-no-window
    config: wideband-pagnn-spatial
    settings: {model.policy.lag_window: null}
  - {name: pagnn, config: wideband-pagnn}
  - {name: pagnn-complex, config: wideband-pagnn-complex}
  - {name: pagnn-complex-shipped, config: wideband-pagnn-complex, weights: pagnn-complex}
  - {name: adaptive-shipped, config: wideband-adaptive, weights: adaptive}
