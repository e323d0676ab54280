title: Both PA-GNNs at several widths, N = 16 and K = 8
task: precoding
methods:
  - {name: "pagnn, 32", config: pagnn, weights: pagnn, settings: {model.policy.width: 32}}
  - {name: "pagnn, 64", config: pagnn, weights: pagnn, settings: {model.policy.width: 64}}
  - {name: "pagnn, 96", config: pagnn, weights: pagnn, settings: {model.policy.width: 96}}
  - name: pagnn-complex, 4
    config: pagnn-complex-adam
    settings: {model.policy.width: 4, model.policy.gate_width: 16, model.policy.user_layers: 4}
  - name: pagnn-complex, 6
    config: pagnn-complex-adam
    settings: {model.policy.width: 6, model.policy.gate_width: 16, model.policy.user_layers: 4}
  - name: pagnn-complex, 8
    config: pagnn-complex-adam
    settings: {model.policy.width: 8, model.policy.gate_width: 16}
  - {name: "pagnn-complex, 12", config: pagnn-complex-adam}
  - {name: "pagnn-complex, 16", config: pagnn-complex, weights: pagnn-complex}
