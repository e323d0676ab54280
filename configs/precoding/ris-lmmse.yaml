# A surface: alternating optimisation on the LMMSE estimate
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AlternatingPrecoder
link: ris
data:
  class_path: pagnn_lightning.data.SurfaceData
