title: Generalisation to other numbers of users, with 10 × 10 elements and 10 patterns
task: precoding
sweep:
  data.users: [2, 3, 4, 5, 6]
  data.sounding.pilots: [20, 30, 40, 50, 60]
settings:
  trainer.max_steps: 1000
relative_to: pagnn-complex
methods:
  - {name: lmmse, config: ris-lmmse}
  - {name: pagnn-complex, config: ris-pagnn-complex}
  - {name: pagnn-complex, config: ris-pagnn-complex, train_at: 3}
