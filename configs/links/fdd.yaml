# The FDD benchmark of Sohrabi, Attiah and Yu (arXiv 2007.06512), for a config that says `link: fdd`.
# Its own keys go first.
both:
  source:
    class_path: pagnn_lightning.data.SalehValenzuela
    init_args: {clusters: 2, rays: 1, angle_spread_deg: 0, azimuth_range_deg: [-30, 30]}
  antennas: 64
  subframes: 1
  srs_repetitions: 1
  speed_kmh: 0
  test_samples: 10000
EstimationData:
  sounding:
    class_path: pagnn_lightning.radio.DownlinkPilots
    init_args: {pilots: 8}
PrecodingData:
  users: 2
  sounding:
    class_path: pagnn_lightning.radio.DownlinkPilots
    init_args: {pilots: 8, feedback_bits: 30}
