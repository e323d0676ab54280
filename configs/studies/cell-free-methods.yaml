title: A cell-free network of 8 sites, 8 users and 4 pilots
task: precoding
relative_to: robust
figure: {cdf: rate}
methods:
  - {name: maximum-ratio, config: cell-free-maximum-ratio}
  - {name: local-rzf, config: cell-free-local-rzf}
  - {name: central-rzf, config: cell-free-central-rzf}
  - {name: robust, config: cell-free-robust}
  - {name: pagnn-complex, config: cell-free-pagnn-complex}
  - {name: robust-perfect, config: cell-free-perfect}
