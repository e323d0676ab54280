# Reference: RZF on the true downlink channel
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PerfectRZFBound
data:
  class_path: pagnn_lightning.data.PrecodingData
