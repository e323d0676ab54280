title: Precoding from 60,000 recorded users, N = 16, K = 8 and 10 dB
task: precoding
settings:
  data.train_samples: 7500
methods:
  - pagnn
  - {name: pagnn-recorded, config: pagnn, settings: {data.source: SimulatedRecording}}
  - adaptive
  - {name: adaptive-recorded, config: adaptive, settings: {data.source: SimulatedRecording}}
