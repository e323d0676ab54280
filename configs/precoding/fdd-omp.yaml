# FDD: OMP at each user, a report of two beams, and WMMSE at the base station
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.TwoStagePrecoder
      init_args:
        estimator:
          class_path: pagnn_lightning.policies.OMPEstimator
          init_args:
            oversampling: 8
        report:
          class_path: pagnn_lightning.policies.BeamReport
          init_args:
            beams: 2
        precoder:
          class_path: pagnn_lightning.policies.WMMSEPrecoder
          init_args:
            iterations: 5
        noise_margin: 3
link: fdd
data:
  class_path: pagnn_lightning.data.PrecodingData
