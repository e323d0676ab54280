title: Estimation at N = 128 and 10 dB
task: estimation
seeds: [0, 1, 2]
methods:
  - ls
  - lmmse
  - sample-lmmse
  - omp
  - omp-oversampled
  - gmm
  - vanilla-gnn
  - vanilla-gnn-positions
  - transformer-no-pe
  - transformer
  - transformer-angular
  - cnn-attention
  - cnn-attention-angular
  - dual-cnn
  - pagnn-spatial
  - pagnn
  - pagnn-complex
  - {name: pagnn-complex-shipped, config: pagnn-complex, weights: pagnn-complex}
  - {name: pagnn-shipped, config: pagnn, weights: pagnn}
  - adaptive
  - {name: adaptive-small, config: adaptive, weights: adaptive-small}
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - pipeline
  - genie-clusters
  - genie-rays
