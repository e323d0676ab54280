# The precoder that finds each user's Doppler spectrum, and needs no speed
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.SpectralPrecoder
    learning_rate: 0.003
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    subframes: 8
    downlink_subframe: 1
    batch_size: 1
trainer:
  max_steps: 1000
