title: Estimation against the array size, 10 dB
task: estimation
sweep:
  data.antennas: [16, 32, 64, 128]
methods:
  - ls
  - lmmse
  - omp
  - omp-oversampled
  - gmm
  - vanilla-gnn
  - transformer-no-pe
  - transformer
  - cnn-attention
  - pagnn-spatial
  - pagnn
  - pagnn-complex
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - genie-rays
