title: The reference cell against its users, who have four antennas each
task: precoding
relative_to: greedy-rzf
sweep:
  data.users: [4, 8, 12, 16]
settings: {data.test_samples: 16}
methods:
  - {name: greedy-rzf, config: cell-greedy-rzf}
  - {name: block-diagonalization, config: cell-block-diagonalization}
  - {name: group-wmmse, config: cell-group-wmmse}
  - {name: pipeline, config: cell-adaptive}
  - {name: wmmse-perfect, config: cell-perfect}
