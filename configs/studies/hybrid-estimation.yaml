title: Estimation from a hybrid array's pilots, with 64 antennas
task: estimation
sweep:
  data.sounding.pilots: [8, 16, 24, 32]
settings:  # The hybrid link, for the configs that don't name it.
  data.antennas: 64
  data.srs_repetitions: 2
  data.sounding: AnalogCombining
methods:
  - lmmse
  - name: omp
    config: omp
    settings: {model.policy.oversampling: 4}
    search: {model.policy.most_atoms: [2, 4, 8]}
  - name: pagnn-complex, random combiners
    config: hybrid-pagnn-complex
    settings: {model.learn_pilots: false}
  - {name: pagnn-complex, config: hybrid-pagnn-complex}
  - genie-rays
