title: Four draws of the random patterns, with 15 pilots
task: precoding
sweep:
  data.sounding.seed: [0, 1, 2, 3]
settings:
  data.sounding.pilots: 15
methods:
  - {name: lmmse, config: ris-lmmse}
  - {name: pagnn-complex, config: ris-pagnn-complex}
