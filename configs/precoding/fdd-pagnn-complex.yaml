# FDD: complex PA-GNN at each user, a report of two beams, and WMMSE at the base station
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.TwoStagePrecoder
      init_args:
        estimator:
          class_path: pagnn_lightning.policies.ComplexPAGNNEstimator
          init_args:
            width: 12
            layers: 6
            gate_width: 32
        report:
          class_path: pagnn_lightning.policies.BeamReport
          init_args:
            beams: 2
        precoder:
          class_path: pagnn_lightning.policies.WMMSEPrecoder
          init_args:
            iterations: 5
        noise_margin: 3
    learning_rate: 0.02
    optimizer: muon
    momentum: 0.9
    learn_pilots: true
link: fdd
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 8
trainer:
  max_steps: 4000
