title: Generalisation to other numbers of subcarriers, on the urban link at 10 dB
task: estimation
metric: nmse_db
sweep:
  data.subcarriers: [24, 48, 96, 192, 384]
settings:
  data.source: Urban
  data.array: upa:2x8x2
  data.subcarrier_spacing_hz: 120000
  data.val_samples: 200
  data.test_samples: 1000
methods:
  - threshold
  - cell-lmmse
  - user-lmmse
  - {name: vanilla-gnn-angular, config: wideband-vanilla-gnn-angular, train_at: 96}
  - {name: cnn-attention-angular, config: wideband-cnn-attention-angular, train_at: 96}
  - name: pagnn-spatial-no-window
    config: wideband-pagnn-spatial
    settings: {model.policy.lag_window: null}
    train_at: 96
  - name: pagnn-no-window
    config: wideband-pagnn
    settings: {model.policy.lag_window: null}
    train_at: 96
  - {name: pagnn, config: wideband-pagnn, train_at: 96}
  - {name: adaptive-shipped, config: wideband-adaptive, weights: adaptive}
