# Gaussian mixture, fitted by EM to one batch (needs the gmm extra)
model:
  class_path: pagnn_lightning.tasks.EstimationTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.GMMEstimator
      init_args:
        components: 128
data:
  class_path: pagnn_lightning.data.EstimationData
  init_args:
    batch_size: 50000
trainer:
  max_steps: 1
