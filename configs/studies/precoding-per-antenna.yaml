title: A limit on each antenna's power, solved under or backed off to, at N = 16 and K = 8
task: precoding
settings: {model.constraint: PerAntennaPower}
methods:
  - wiener
  - {name: "wiener, backed off", config: wiener, settings: {model.constraint.back_off: true}}
  - {name: pagnn-complex, config: pagnn-complex-adam}
  - name: pagnn-complex, backed off
    config: pagnn-complex-adam
    train_at: {model.constraint: TotalPower}
    settings: {model.constraint: {class_path: PerAntennaPower, init_args: {back_off: true}}}
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - name: adaptive-shipped, backed off
    config: adaptive
    weights: adaptive
    settings: {model.constraint.back_off: true}
  - wmmse-perfect
  - name: wmmse-perfect, backed off
    config: wmmse-perfect
    settings: {model.constraint.back_off: true}
