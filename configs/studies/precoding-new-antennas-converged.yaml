title: Generalisation to N at width 128, K = 4
task: precoding
sweep:
  data.antennas: [16, 64]
settings:
  data.users: 4
  data.batch_size: 256
  trainer.max_steps: 6000
  model.policy.width: 128
  model.learning_rate: 0.01
relative_to: pagnn
methods:
  - {config: pagnn, settings: {model.optimizer: muon}, paper: [14.7, 24.8]}
  - {name: plain Adam, config: pagnn, train_at: 16}
  - name: weight decay 0.1
    config: pagnn
    train_at: 16
    settings:
      optimizer: AdamW
      optimizer.betas: [0.9, 0.99]
      optimizer.weight_decay: 0.1
      lr_scheduler: WarmupDecay
  - {name: Muon, config: pagnn, train_at: 16, settings: {model.optimizer: muon}}
  - name: Muon and 512 directions
    config: pagnn
    train_at: 16
    settings: {model.optimizer: muon, model.policy.directions: 512}
  - name: Muon and lag window
    config: pagnn
    train_at: 16
    settings: {model.optimizer: muon, model.policy.lag_window: 8}
