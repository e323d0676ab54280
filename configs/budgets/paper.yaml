# The paper's sizes, for a GPU
settings:
  data.batch_size: 256
  data.train_samples: 100000
  trainer.max_steps: 40000
where_stated:
  model.policy.width: 128
by_policy:
  # The paper gives its rate for PA-GNN alone, and keeps the Dual CNN narrow.
  PAGNNEstimator: {model.learning_rate: 0.01}
  PAGNNPrecoder: {model.learning_rate: 0.01}
  DualCNNEstimator: {model.policy.width: null}
