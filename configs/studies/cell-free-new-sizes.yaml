title: Generalisation to other numbers of sites and users, with two users on each pilot
task: precoding
sweep:
  data.sites: [4, 8, 12, 16]
  data.users: [4, 8, 12, 16]
  data.sounding.pilots: [2, 4, 6, 8]
settings:
  data.test_samples: 1000
  trainer.max_steps: 2000
relative_to: pagnn-complex
methods:
  - {name: central-rzf, config: cell-free-central-rzf}
  - {name: robust, config: cell-free-robust}
  - {name: pagnn-complex, config: cell-free-pagnn-complex}
  - {name: pagnn-complex, config: cell-free-pagnn-complex, train_at: 8}
