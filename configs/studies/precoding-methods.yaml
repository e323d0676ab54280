title: Precoding at N = 16, K = 8 and 10 dB
task: precoding
seeds: [0, 1, 2]
methods:
  - wmmse-outdated
  - wiener
  - transformer
  - gnn-2d
  - gnn-2d-positions
  - gnn-1d2d
  - pagnn
  - pagnn-window
  - {name: pagnn-shipped, config: pagnn, weights: pagnn}
  - pagnn-complex
  - {name: pagnn-complex-shipped, config: pagnn-complex, weights: pagnn-complex}
  - adaptive
  - {name: adaptive-small, config: adaptive, weights: adaptive-small}
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - pipeline
  - rzf-perfect
  - wmmse-perfect
