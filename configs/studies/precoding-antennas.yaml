title: Precoding against the array size, K = 4
task: precoding
sweep:
  data.antennas: [4, 8, 16, 32, 64]
settings:
  data.users: 4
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
