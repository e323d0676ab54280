title: Hybrid precoding against the phase shifters' bits, with 4 RF chains and 16 pilots
task: precoding
sweep:
  data.phase_bits: [1, 2, 3, 4]
settings:  # The hybrid link, for the config that doesn't name it.
  data.antennas: 64
  data.users: 4
  data.sounding: AnalogCombining
  data.rf_chains: 4
  trainer.max_steps: 1000
methods:
  - {name: omp, config: hybrid-omp}
  - {name: pagnn-complex, config: hybrid-pagnn-complex}
  - wmmse-perfect
