title: Precoding against the users, N = 16
task: precoding
sweep:
  data.users: [4, 6, 8, 10, 12]
methods:
  - wmmse-outdated
  - wiener
  - transformer
  - gnn-2d
  - gnn-1d2d
  - pagnn
  - {name: pagnn-complex, config: pagnn-complex-adam}
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - wmmse-perfect
