title: A cell-free network of 8 sites and 8 users, against the pilots
task: precoding
sweep:
  data.sounding.pilots: [1, 2, 4, 8]
settings:
  data.test_samples: 1000
  trainer.max_steps: 2000
relative_to: robust
methods:
  - {name: local-rzf, config: cell-free-local-rzf}
  - {name: central-rzf, config: cell-free-central-rzf}
  - {name: robust, config: cell-free-robust}
  - {name: pagnn-complex, config: cell-free-pagnn-complex}
