title: Generalisation to K, N = 16
task: precoding
sweep:
  data.users: [4, 6, 8, 10, 12]
relative_to: pagnn
methods:
  - {config: pagnn, paper: [14.7, 18.1, 20.2, 21.4, 22.0]}
  - {config: pagnn, train_at: 8, paper: [90.3, 100.0, 100.0, 99.4, 98.1]}
  - {config: pagnn-window, train_at: 8}
  - {config: gnn-1d2d, train_at: 8, paper: [86.1, 92.8, 91.5, 89.9, 88.1]}
  - {config: gnn-2d, train_at: 8, paper: [53.0, 90.6, 90.6, 90.0, 89.0]}
  - {name: pagnn-complex, config: pagnn-complex-adam, train_at: 8}
  - {config: adaptive, train_at: 8}
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - wiener
