title: FDD against the paths, with 2 users, 8 pilots and 30 bits, beside Sohrabi et al.
task: precoding
sweep:
  data.source.clusters: [2, 3, 4, 5, 6, 7, 8]
methods:  # The published figures are those of Sohrabi, Attiah and Yu: their network, and ZF.
  - {name: lmmse, config: fdd-lmmse}
  - {name: omp, config: fdd-omp}
  - {name: pagnn-complex, config: fdd-pagnn-complex, train_at: 2}
  - name: pagnn-complex, codebook
    config: fdd-pagnn-complex-codebook
    train_at: 5
    paper: [14.19, 12.86, 11.76, 11.17, 10.65, 10.15, 9.71]
  - name: rzf-perfect
    config: fdd-zf-perfect
    paper: [15.32, 15.74, 15.95, 16.06, 16.13, 16.19, 16.23]
figure:
  xlabel: Paths
  labels: {rzf-perfect: zf-perfect}
