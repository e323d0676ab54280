# LMMSE on a hybrid array's pilots, then WMMSE and its factors
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.TwoStagePrecoder
      init_args:
        estimator:
          class_path: pagnn_lightning.policies.LMMSEEstimator
        precoder:
          class_path: pagnn_lightning.policies.WMMSEPrecoder
          init_args:
            iterations: 5
        noise_margin: 30
link: hybrid
data:
  class_path: pagnn_lightning.data.PrecodingData
