title: Hybrid precoding against the RF chains, with 64 antennas, 4 users and 16 pilots
task: precoding
sweep:
  data.rf_chains: [4, 5, 6, 8]
settings:  # The hybrid link, for the config that doesn't name it.
  data.antennas: 64
  data.users: 4
  data.sounding: AnalogCombining
  trainer.max_steps: 1000
methods:
  - {name: lmmse, config: hybrid-lmmse}
  - {name: omp, config: hybrid-omp}
  - {name: pagnn-complex, config: hybrid-pagnn-complex}
  - wmmse-perfect
