title: Estimation against the SNR, N = 128
task: estimation
sweep:
  data.uplink_snr_db: [-10, 0, 10, 20]
methods:
  - ls
  - lmmse
  - omp
  - omp-oversampled
  - {config: gmm, train_at: 10}  # It is fitted to true channels, so one fit serves every SNR.
  - vanilla-gnn
  - transformer-no-pe
  - transformer
  - cnn-attention
  - pagnn-spatial
  - pagnn
  - pagnn-complex
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - genie-rays
