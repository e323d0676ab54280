title: Estimation on the urban link against the SNR
task: estimation
metric: nmse_db
sweep:
  data.uplink_snr_db: [-10, 0, 10, 20]
settings:
  data.source: Urban
  data.array: upa:2x8x2
  data.subcarriers: 96
  data.subcarrier_spacing_hz: 120000
  data.val_samples: 200
  data.test_samples: 1000
methods:
  - ls
  - threshold
  - cell-lmmse
  - user-lmmse
  - {name: vanilla-gnn-angular, config: wideband-vanilla-gnn-angular}
  - {name: cnn-attention-angular, config: wideband-cnn-attention-angular}
  - {name: pagnn-spatial, config: wideband-pagnn-spatial}
  - {name: pagnn, config: wideband-pagnn}
  - {name: adaptive-shipped, config: wideband-adaptive, weights: adaptive}
