# FDD: users report their pilots by a codebook, and WMMSE takes the LMMSE estimate from those
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.TwoStagePrecoder
      init_args:
        estimator:
          class_path: pagnn_lightning.policies.LMMSEEstimator
        report:
          class_path: pagnn_lightning.policies.CodebookReport
        precoder:
          class_path: pagnn_lightning.policies.WMMSEPrecoder
          init_args:
            iterations: 5
        noise_margin: 3
link: fdd
data:
  class_path: pagnn_lightning.data.PrecodingData
