title: What each part gives on the hybrid link, after a short training
task: precoding
settings:  # The hybrid link, for the configs that don't name it.
  data.antennas: 64
  data.users: 4
  data.sounding: AnalogCombining
  data.rf_chains: 4
  trainer.max_steps: 1000
relative_to: pagnn-complex
methods:
  - {name: pagnn-complex, config: hybrid-pagnn-complex}
  - name: pagnn-complex, random combiners
    config: hybrid-pagnn-complex
    settings: {model.learn_pilots: false}
  - name: pagnn-complex, no operator step
    config: hybrid-pagnn-complex
    settings: {model.policy.operator_step: false}
  - name: pagnn-complex, no positional attention
    config: hybrid-pagnn-complex
    settings: {model.policy.without: positions, trainer.max_steps: 2000}
  # The rivals have learned combiners too. Their steps are quicker, so they get more, and larger batches.
  - config: pagnn
    settings: {model.optimizer: muon, model.learn_pilots: true, data.batch_size: 16, trainer.max_steps: 1500}
    search: {model.learning_rate: [0.01, 0.03]}
  - config: gnn-2d
    settings: {model.optimizer: muon, model.learn_pilots: true, data.batch_size: 16, trainer.max_steps: 2000}
    search: {model.learning_rate: [0.01, 0.03]}
  - config: transformer
    settings: {model.optimizer: muon, model.learn_pilots: true, data.batch_size: 16, trainer.max_steps: 2000}
    search: {model.learning_rate: [0.01, 0.03]}
