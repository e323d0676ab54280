title: Generalisation to N, K = 4
task: precoding
sweep:
  data.antennas: [4, 8, 16, 32, 64]
settings:
  data.users: 4
relative_to: pagnn
methods:
  - {config: pagnn, paper: [5.9, 9.9, 14.7, 20.5, 24.8]}
  - {config: pagnn, train_at: 16, paper: [86.1, 91.9, 100.0, 93.2, 92.7]}
  - {config: pagnn-window, train_at: 16}
  - {config: gnn-2d, train_at: 16, paper: [85.8, 91.1, 95.1, 90.0, 90.7]}
  - {config: transformer, train_at: 16, paper: [75.0, 87.2, 91.2, 87.0, 88.7]}
  - {name: pagnn-complex, config: pagnn-complex-adam, train_at: {data.antennas: 16, data.users: 8}}
  - {config: adaptive, train_at: 16}
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - wiener
