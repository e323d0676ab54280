title: Spatial estimation at width 128, by the optimiser and its best rate
task: estimation
settings:
  data.batch_size: 256
  data.train_samples: 576000
  trainer.max_steps: 2250
  model.policy.width: 128
methods:
  - name: transformer, Muon
    config: transformer
    settings: {model.optimizer: muon}
    search: {model.learning_rate: [0.001, 0.003, 0.01, 0.03]}
  - name: cnn-attention, Muon
    config: cnn-attention
    settings: {model.optimizer: muon}
    search: {model.learning_rate: [0.001, 0.003, 0.01, 0.03]}
  - name: pagnn-spatial, Muon
    config: pagnn-spatial
    settings: {model.optimizer: muon}
    search: {model.learning_rate: [0.001, 0.003, 0.01, 0.03]}
  - name: cnn-attention, Adam
    config: cnn-attention
    search: {model.learning_rate: [0.001, 0.003, 0.01, 0.03]}
  - name: pagnn-spatial, Adam
    config: pagnn-spatial
    search: {model.learning_rate: [0.001, 0.003, 0.01, 0.03]}
