title: The reference cell with a limit on each port's power
task: precoding
relative_to: greedy-rzf
settings: {model.constraint: PerAntennaPower, data.test_samples: 16}
methods:
  - {name: greedy-rzf, config: cell-greedy-rzf}
  - {name: group-wmmse, config: cell-group-wmmse}
  - {name: pipeline, config: cell-adaptive}
  - {name: wmmse-perfect, config: cell-perfect}
