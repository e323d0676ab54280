title: PA-GNN's learned attention, N = 16 and K = 8
task: precoding
heat_maps: true
methods:
  - pagnn
  - {name: pagnn-shipped, config: pagnn, weights: pagnn}
