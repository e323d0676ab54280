title: An embedding along users, after 1,200 steps, with and without a sector for each user
task: precoding
sweep:
  data.source.user_sectors: [false, true]
settings: {trainer.max_steps: 1200, data.val_samples: 128, data.test_samples: 2000}
methods:
  - pagnn
  - {name: "pagnn, embedded", config: pagnn, settings: {model.policy.embedded_users: 8}}
  - {name: pagnn-complex, config: pagnn-complex-adam}
  - {name: "pagnn-complex, embedded", config: pagnn-complex-adam, settings: {model.policy.embedded_users: 8}}
