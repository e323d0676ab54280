# A hybrid array with the paper's channel and frame, for a config that says `link: hybrid`.
# Its own keys go first.
both:
  antennas: 64
  sounding:
    class_path: pagnn_lightning.radio.AnalogCombining
    init_args: {pilots: 16}
EstimationData:
  srs_repetitions: 2
PrecodingData:
  users: 4
  rf_chains: 4
