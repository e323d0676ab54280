title: Estimation against the clusters, N = 128 and 10 dB
task: estimation
sweep:
  data.source.clusters: [1, 2, 4, 8]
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
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - genie-rays
