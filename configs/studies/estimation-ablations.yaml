title: PA-GNN with one thing changed, N = 128
task: estimation
sweep:
  data.uplink_snr_db: [10, 20]
methods:
  - pagnn
  - {name: "pagnn, M = 128", config: pagnn, settings: {model.policy.directions: 128}}
  - {name: "pagnn, batch norm", config: pagnn, settings: {model.policy.batch_norm: true}}
  - {name: "pagnn, skip", config: pagnn, settings: {model.policy.skip: true}}
  - {name: "pagnn, lag window", config: pagnn, settings: {model.policy.lag_window: 48}}
  - pagnn-spatial
  - {name: "spatial, M = 128", config: pagnn-spatial, settings: {model.policy.directions: 128}}
  - {name: "spatial, batch norm", config: pagnn-spatial, settings: {model.policy.batch_norm: true}}
  - {name: "spatial, skip", config: pagnn-spatial, settings: {model.policy.skip: true}}
  - {name: "spatial, lag window", config: pagnn-spatial, settings: {model.policy.lag_window: 48}}
  - {name: "spatial, 6 layers", config: pagnn-spatial, settings: {model.policy.layers: 6}}
  - cnn-attention
  - {name: "cnn-attention, 2 layers", config: cnn-attention, settings: {model.policy.layers: 2}}
  - {name: "cnn-attention, skip", config: cnn-attention, settings: {model.policy.skip: true}}
