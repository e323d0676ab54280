# Eight sites and eight users, for a config that says `link: cell-free`.
# Its own keys go first. The geometry and the powers are CellFreeData's defaults.
CellFreeData:
  sounding:
    class_path: pagnn_lightning.radio.SharedPilots
    init_args: {pilots: 4}
  val_samples: 300
  test_samples: 2000
