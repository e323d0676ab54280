title: Generalisation to other surfaces, with 3 users and 30 pilots
task: precoding
sweep:
  data.surface.rows: [8, 10, 12, 14]
  data.surface.columns: [8, 10, 12, 14]
settings:
  trainer.max_steps: 1000
relative_to: pagnn-complex
methods:
  - {name: lmmse, config: ris-lmmse}
  - {name: pagnn-complex, config: ris-pagnn-complex}
  - {name: pagnn-complex, config: ris-pagnn-complex, train_at: 10}
