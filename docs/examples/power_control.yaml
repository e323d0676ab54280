title: Power control for device-to-device pairs
task: PowerControl
sweep: {data.pairs: [10, 20, 30, 40]}
seeds: [0, 1, 2]
relative_to: FP, 100 starts
methods:
  - {name: GNN, config: gnn.yaml, train_at: 20}
  - {name: FP, config: gnn.yaml, settings: {model.policy: power_control.FractionalProgramming}}
  - name: FP, 100 starts
    config: gnn.yaml
    settings: {model.policy: power_control.FractionalProgramming, model.policy.starts: 100}
