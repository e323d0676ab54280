title: Delivered throughput on the reference cell, with linear MMSE receivers
task: precoding
relative_to: greedy-rzf
metric: throughput
settings: {data.link_adaptation: true, data.test_samples: 8}
methods:
  - {name: greedy-rzf, config: cell-greedy-rzf}
  - {name: pipeline, config: cell-adaptive}
  - {name: wmmse-perfect, config: cell-perfect}
