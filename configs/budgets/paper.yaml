# The paper's sizes, for a GPU
settings:
  data.batch_size: 256
  data.train_samples: 100000
  trainer.max_steps: 40000
where_stated:
  model.policy.width: 128
with_subcarriers:
  # One wideband sample is as large as a hundred of the paper's.
  data.batch_size: null
by_policy:
  # The paper gives its rate for PA-GNN alone, and keeps the Dual CNN narrow.
  PAGNNEstimator: {model.learning_rate: 0.01}
  PAGNNPrecoder: {model.learning_rate: 0.01}
  DualCNNEstimator: {model.policy.width: null}
  # Complex PA-GNN has a dozen features, each on many beams, and is not of the paper.
  ComplexPAGNNEstimator: {model.policy.width: null}
  ComplexPAGNNPrecoder: {model.policy.width: null}
  WidebandComplexPAGNNEstimator: {model.policy.width: null}
  WidebandComplexPAGNNPrecoder: {model.policy.width: null}
