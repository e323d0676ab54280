# For the table of cost and symmetry. After 100 steps no weight is still at its start.
title: Estimators at N = 128, after 100 steps
task: estimation
settings: {trainer.max_steps: 100, data.val_samples: 32, data.test_samples: 100}
methods:
  - lmmse
  - omp
  - vanilla-gnn
  - transformer-no-pe
  - transformer
  - cnn-attention
  - dual-cnn
  - pagnn-spatial
  - pagnn
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
