title: Four users with two antennas each, at N = 16 and 10 dB
task: precoding
relative_to: wmmse-perfect
settings: {data.users: 4, data.user_antennas: 2, data.val_samples: 256, data.test_samples: 1000}
methods:
  - {name: pagnn-complex, config: pagnn-complex-adam}
  - pagnn
  - {name: "pagnn, each antenna as a user", config: pagnn, settings: {model.policy.user_antennas: 1}}
  - wiener
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - wmmse-perfect
