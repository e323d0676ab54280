title: What moves PA-GNN from 16 antennas to 64, K = 4
task: precoding
sweep:
  data.antennas: [16, 32, 64]
settings:
  data.users: 4
relative_to: pagnn
methods:
  - pagnn
  - {config: pagnn, train_at: 16}
  - name: weight decay 0.1
    config: pagnn
    train_at: 16
    settings: &decay
      optimizer: AdamW
      optimizer.betas: [0.9, 0.99]
      optimizer.weight_decay: 0.1
      model.learning_rate: 0.01
      lr_scheduler: WarmupDecay
  - name: weight decay 1
    config: pagnn
    train_at: 16
    settings: {<<: *decay, optimizer.weight_decay: 1}
  - {name: 512 directions, config: pagnn, train_at: 16, settings: {model.policy.directions: 512}}
  - {name: Muon, config: pagnn, train_at: 16, settings: {model.optimizer: muon}}
