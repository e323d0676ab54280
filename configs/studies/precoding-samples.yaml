title: Sample complexity, N = 16 and K = 8
task: precoding
sweep:
  data.train_samples: [100, 1000, 10000, 100000]
settings:
  trainer.val_check_interval: 100  # A small set is overfitted within a few hundred steps.
  data.val_samples: 500
targets: [12, 15, 16, 18, 20]
methods:
  - wmmse-outdated
  - wiener
  - transformer
  - gnn-2d
  - gnn-1d2d
  - pagnn
  - {name: pagnn-complex, config: pagnn-complex-adam}
  - adaptive
