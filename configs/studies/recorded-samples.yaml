title: Estimation with and without the true channel, N = 128 and 10 dB
task: estimation
sweep:
  data.train_samples: [60, 600, 6000, 60000]
methods:
  - lmmse
  - {name: pagnn, config: pagnn, settings: {model.policy.skip: true}}
  - name: pagnn-recorded
    config: pagnn
    settings: {model.policy.skip: true, data.source: SimulatedRecording}
