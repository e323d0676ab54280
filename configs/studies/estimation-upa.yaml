title: Estimation on an 8 × 16 UPA, 10 dB
task: estimation
settings:
  data.array: upa:8x16
methods:
  - lmmse
  - omp-oversampled
  - gmm
  - transformer-angular
  - dual-cnn
  - pagnn
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - genie-rays
