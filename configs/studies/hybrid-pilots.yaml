title: Hybrid precoding against the pilots, with 64 antennas, 4 users and 4 RF chains
task: precoding
sweep:
  data.sounding.pilots: [8, 16, 24, 32]
settings:
  trainer.max_steps: 1000
methods:
  - {name: lmmse, config: hybrid-lmmse}
  - name: omp
    config: hybrid-omp
    search: {model.policy.estimator.most_atoms: [1, 2, 4]}
  - name: pagnn-complex, random combiners
    config: hybrid-pagnn-complex
    settings: {model.learn_pilots: false}
  - {name: pagnn-complex, config: hybrid-pagnn-complex}
