# The reference cell, for a config that says `link: cell`. Its own keys go first.
both:
  source:
    class_path: pagnn_lightning.data.Urban
    init_args: {indoor_share: 0.8, train_users: 1200, val_users: 200, test_users: 300}
  array: upa:2x8x2
  subcarriers: 96
  subcarrier_spacing_hz: 120000
  users: 12
  user_antennas: 4
  subframes: 4
  srs_repetitions: 1
  subframe_s: 0.005
  # Together: SNRs of −10 to 20 dB on the uplink, and −5 to 20 dB on the downlink.
  gain_spread_db: 25
  power_control: -0.2
  uplink_snr_db: 10.86
  val_samples: 8
  test_samples: 24
EstimationData:
  horizon: 1
PrecodingData:
  downlink_snr_db: 12.38
  downlink_subframe: 1
  subcarrier_group: 12
  streams: 2
