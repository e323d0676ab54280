title: Proportional fairness in a cell-free network of 8 sites, 8 users and 4 pilots
task: precoding
relative_to: robust
figure: {cdf: rate}
settings:
  model.objective: ProportionalFairness
  data.test_samples: 1000
methods:
  - name: maximum-ratio
    config: cell-free-maximum-ratio
    search: {model.policy.exponent: [0.5, 1, 1.5, 2]}
  - name: local-rzf
    config: cell-free-local-rzf
    search: {model.policy.exponent: [0.5, 1, 1.5, 2]}
  - name: central-rzf
    config: cell-free-central-rzf
    search: {model.policy.loading: [1, 3, 10, 30]}
  - name: robust
    config: cell-free-robust
    search: {model.policy.iterations: [2, 5, 15]}
  - {name: pagnn-complex, config: cell-free-pagnn-complex}
  - {name: robust-perfect, config: cell-free-perfect}
