title: Spatial estimation with Muon on 576,000 samples or more, trained on a CPU
task: estimation
settings:
  data.train_samples: 576000
  model.policy.width: 128
  model.optimizer: muon
methods:
  - config: pagnn-spatial
    settings: {data.batch_size: 256, trainer.max_steps: 2250, model.learning_rate: 0.01}
    seeds: [0, 1]
  - config: cnn-attention
    settings: {data.batch_size: 256, trainer.max_steps: 2250, model.learning_rate: 0.01}
    seeds: [0, 1]
  - name: cnn-attention, batch 16
    config: cnn-attention
    settings: &small_batches
      data.batch_size: 16
      trainer.max_steps: 36000
      trainer.val_check_interval: 4000
      model.learning_rate: 0.003
  - name: cnn-attention, batch 16, 8 blocks of width 64
    config: cnn-attention
    settings: {<<: *small_batches, model.policy.width: 64, model.policy.layers: 8}
  - name: cnn-attention, four times the samples
    config: cnn-attention
    settings:
      data.train_samples: 2304000
      data.batch_size: 256
      trainer.max_steps: 9000
      model.learning_rate: 0.003
