title: Precoding for faster users
task: precoding
sweep:
  data.speed_kmh: [3, 15, 30, 60]
settings:
  data.users: 4
  data.test_samples: 500
  trainer.max_steps: 500
relative_to: wiener
methods:
  - wiener
  - {config: pagnn, train_at: 30}
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
