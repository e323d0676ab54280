# The surface of Jiang, Cheng and Yu (arXiv 2009.14404), for a config that says `link: ris`.
# Its own keys go first. The geometry and the powers are SurfaceData's defaults.
SurfaceData:
  sounding:
    class_path: pagnn_lightning.radio.SurfacePatterns
    init_args: {pilots: 30}
  val_samples: 500
