title: Precoding against the downlink SNR, N = 16 and K = 8
task: precoding
sweep:
  data.downlink_snr_db: [0, 10, 20, 30]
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
