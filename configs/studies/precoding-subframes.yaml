title: Precoding against the sounded subframes, N = 16 and K = 8
task: precoding
sweep:
  data.subframes: [1, 2, 3, 5]
methods:
  - wmmse-outdated
  - wiener
  - transformer
  - gnn-2d
  - gnn-1d2d
  - pagnn
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - wmmse-perfect
