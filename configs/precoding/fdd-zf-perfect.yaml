# Bound: zero forcing on the true channel of the FDD benchmark
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PerfectRZFBound
      init_args:
        loading: 0
link: fdd
data:
  class_path: pagnn_lightning.data.PrecodingData
