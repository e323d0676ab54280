title: Energy efficiency against the downlink SNR
task: precoding
sweep: {data.downlink_snr_db: [10, 20]}
settings:
  model.objective: energy.EnergyEfficiency
  model.constraint: {class_path: TotalPower, init_args: {at_most: true}}
  data.test_samples: 1000
relative_to: wiener
methods:
  - wiener
  - {name: wiener at full power, config: wiener, settings: {model.constraint.at_most: false}}
  - {config: adaptive, weights: adaptive}
  - name: pagnn-complex
    config: pagnn-complex-adam
    settings: {trainer.max_steps: 600}
    search: {model.learning_rate: [0.003, 0.01]}
  - wmmse-perfect
