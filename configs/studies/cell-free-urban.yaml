title: The lowest rate in the urban setting of OLP-GNN, with the channel as good as known
task: precoding
sweep:
  data.users: [4, 6, 9, 16]
  data.sites: [24, 24, 24, 32]
settings:
  model.objective: MaxMinRate
  data.antennas: 1
  data.source: Rayleigh
  data.deployment.area: disc
  data.deployment.size_m: 1000
  data.deployment.height_m: 18.5
  data.deployment.shadowing_db: 6
  data.deployment.loss.at_1m_db: 22.52  # 140.69 dB at 1 km
  data.deployment.loss.per_decade_db: 39.39
  data.downlink_power_dbm: 20.98  # 114.98 dB above the noise
  data.uplink_power_dbm: 70  # With a pilot for each user, the estimates are then nearly exact.
  data.sounding.pilots: 16
  data.val_samples: 100
  data.test_samples: 300
relative_to: robust-perfect
methods:
  - name: maximum-ratio
    config: cell-free-maximum-ratio
    search: {model.policy.exponent: [0, 0.5, 1, 1.5]}
  - name: central-rzf
    config: cell-free-central-rzf
    search: {model.policy.loading: [0.1, 0.3, 1, 3]}
  - name: pagnn-complex
    config: cell-free-pagnn-complex
    train_at: 9
    settings: {trainer.max_steps: 4000}
  - name: robust-perfect
    config: cell-free-perfect
    settings: {model.policy.iterations: 100}
