title: Estimation from 60,000 recorded vectors, N = 128 and 10 dB
task: estimation
settings:
  data.train_samples: 60000
  trainer.val_check_interval: 250
methods:
  - {name: pagnn, config: pagnn, settings: {model.policy.skip: true}}
  - name: pagnn-recorded
    config: pagnn
    settings: {model.policy.skip: true, data.source: SimulatedRecording}
  - adaptive
  - {name: adaptive-recorded, config: adaptive, settings: {data.source: SimulatedRecording}}
