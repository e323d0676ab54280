title: Hybrid precoding with 64 antennas, 4 users, 4 RF chains and 16 pilots
task: precoding
settings:  # The hybrid link, for the configs that don't name it.
  data.antennas: 64
  data.users: 4
  data.sounding: AnalogCombining
  data.rf_chains: 4
methods:
  - {name: lmmse, config: hybrid-lmmse}
  - {name: omp, config: hybrid-omp}
  - name: pagnn-complex, random combiners
    config: hybrid-pagnn-complex
    settings: {model.learn_pilots: false}
  - {name: pagnn-complex, config: hybrid-pagnn-complex}
  - wmmse-perfect
  - name: wmmse-perfect, fully digital
    config: wmmse-perfect
    settings: {data.rf_chains: null}
