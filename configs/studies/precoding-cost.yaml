# For the table of cost and symmetry. After 100 steps no weight is still at its start.
title: Precoders at N = 16 and K = 8, after 100 steps
task: precoding
settings: {trainer.max_steps: 100, data.val_samples: 32, data.test_samples: 100}
methods:
  - wmmse-outdated
  - wiener
  - transformer
  - gnn-2d
  - gnn-1d2d
  - pagnn
  - {name: pagnn-shipped, config: pagnn, weights: pagnn}
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
