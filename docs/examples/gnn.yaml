model:
  class_path: power_control.PowerControl
  init_args: {policy: power_control.GNN, optimizer: muon}
data:
  class_path: power_control.Pairs
  init_args: {train_samples: 20000, batch_size: 16}
trainer: {max_steps: 5000}
