# The sizes of the urban link, for a config that says `link: urban`. Its own keys go first.
# The channels stay the paper's, unless `--data.source Urban` asks for 3GPP's.
both:
  array: upa:2x8x2
  subcarriers: 96
  subcarrier_spacing_hz: 120000
EstimationData:
  val_samples: 500
  test_samples: 2000
PrecodingData:
  subcarrier_group: 12
  srs_repetitions: 1
  val_samples: 60
  test_samples: 125
