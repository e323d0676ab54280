# The adaptive model over beams, delays and Doppler shifts
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.WidebandAdaptivePrecoder
    learning_rate: 0.003
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 1
trainer:
  max_steps: 2000
