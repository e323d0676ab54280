# RZF for each group of subcarriers, on the last LMMSE estimate
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.OutdatedRZFPrecoder
      init_args:
        loading: 3  # The best of 1, 3, 10 and 30 on the urban link's validation users.
link: urban
data:
  class_path: pagnn_lightning.data.PrecodingData
