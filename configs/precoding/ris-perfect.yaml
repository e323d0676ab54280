# Bound: alternating optimisation on a surface's true paths
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PerfectSurfaceBound
link: ris
data:
  class_path: pagnn_lightning.data.SurfaceData
