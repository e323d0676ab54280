title: Learning in the spatial and the angular domain, 10 dB
task: estimation
sweep:
  data.antennas: [16, 32, 64, 128]
methods:
  - omp-oversampled
  - gmm
  - transformer
  - transformer-angular
  - cnn-attention
  - cnn-attention-angular
  - dual-cnn
  - pagnn-spatial
  - pagnn
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
