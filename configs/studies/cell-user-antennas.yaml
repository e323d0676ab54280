title: The reference cell against the antennas of its 12 users
task: precoding
relative_to: greedy-rzf
sweep:
  data.user_antennas: [1, 2, 4]
  data.streams: [1, 2, 2]
settings: {data.test_samples: 16}
methods:
  - {name: greedy-rzf, config: cell-greedy-rzf}
  - {name: group-wmmse, config: cell-group-wmmse}
  - {name: pipeline, config: cell-adaptive}
  - {name: wmmse-perfect, config: cell-perfect}
