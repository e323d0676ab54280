title: Complex PA-GNN with one part left out, after 1,000 steps at N = 16 and K = 8
task: precoding
seeds: [0, 1]
relative_to: pagnn-complex
settings: {trainer.max_steps: 1000}
methods:
  - {name: pagnn-complex, config: pagnn-complex-adam}
  - {name: real features, config: pagnn-complex-adam, settings: {model.policy.without: complex}}
  - {name: constant gate, config: pagnn-complex-adam, settings: {model.policy.without: gate}}
  - {name: no bound, config: pagnn-complex-adam, settings: {model.policy.without: bound}}
  - {name: no tapers, config: pagnn-complex-adam, settings: {model.policy.without: tapers}}
  - name: no layers between users
    config: pagnn-complex-adam
    settings: {model.policy.layers: 8, model.policy.user_layers: 0}
