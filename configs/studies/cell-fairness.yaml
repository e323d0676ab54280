title: The reference cell with proportional fairness
task: precoding
relative_to: greedy-rzf
figure: {cdf: rate}
settings: {model.objective: ProportionalFairness}
methods:
  - {name: greedy-rzf, config: cell-greedy-rzf}
  - {name: block-diagonalization, config: cell-block-diagonalization}
  - {name: group-wmmse, config: cell-group-wmmse}
  - {name: pipeline, config: cell-adaptive}
  - {name: wmmse-perfect, config: cell-perfect}
