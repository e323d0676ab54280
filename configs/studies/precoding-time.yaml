# Run it with one job on an idle machine: its figure of convergence is drawn against the time.
title: Every network's training at N = 16, K = 8 and 10 dB
task: precoding
relative_to: pagnn
settings: {data.val_samples: 256}
methods:
  - name: pagnn-complex, brief
    config: pagnn-complex-adam
    settings:
      model.policy.width: 8
      model.policy.gate_width: 16
      model.learning_rate: 0.01
      trainer.max_steps: 300
  - {name: pagnn-complex, config: pagnn-complex-adam}
  - pagnn
  - pagnn-window
  - gnn-2d
  - gnn-2d-positions
  - gnn-1d2d
  - transformer
  - adaptive
