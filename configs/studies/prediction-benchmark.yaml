# The TDD setting of the CSI-4CAST benchmark. Its score is the mean over these four horizons.
title: Prediction on CDL-A, C and D at up to 30 m/s, from 16 soundings
task: estimation
metric: port_nmse
sweep:
  data.horizon: [1, 2, 3, 4]
settings:
  data.source: CDL
  data.source.profile: [A, C, D]
  data.source.delay_spread_s: [3.0e-8, 1.0e-7, 3.0e-7]
  data.source.speeds_kmh: [3.6, 36, 108]
  data.source.sector_deg: 0
  data.source.pattern: directional
  data.source.moves_level: false
  data.source.train_users: 800
  data.source.val_users: 27
  data.source.test_users: 81
  data.array: upa:4x4x2
  data.carrier_hz: 2.4e+9
  data.subcarriers: 300
  data.subcarrier_spacing_hz: 30000
  data.subframes: 16
  data.subframe_s: 0.002352
  data.gain_spread_db: 25  # With the next, SNRs that are uniform from 0 to 25 dB.
  data.uplink_snr_db: 17.38
  data.val_samples: 8
  data.test_samples: 81
methods:
  - {name: holding, config: wideband-ls}
  - {name: autoregressive, config: autoregressive, settings: {model.policy.order: 4}}
  - name: cnn
    config: wideband-cnn-attention-angular
    settings: {model.policy.skip: false, model.log_loss: true, data.batch_size: 1, trainer.max_steps: 800}
  - pipeline
  - name: spectral-tuned
    config: spectral-predictor
    train_at: 3
    settings: {weights: spectral, model.learning_rate: 0.001, trainer.max_steps: 200}
