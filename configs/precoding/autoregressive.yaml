# Burg's predictor in each beam and delay, then the robust step for each group
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.AutoregressivePrecoder
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
