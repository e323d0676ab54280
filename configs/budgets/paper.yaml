# The paper's sizes, for a GPU
settings:
  data.batch_size: 256
  data.train_samples: 100000
  trainer.max_steps: 40000
  model.compile: auto
where_stated:
  model.policy.width: 128
by_setting:
  # One wideband sample is as large as a hundred of the paper's.
  data.subcarriers: {data.batch_size: null}
by_policy:
  # The paper names no optimiser. Muon beat Adam wherever both were tried, so all its networks get it.
  # These three have the rates that won at seed 0 in the study estimation-converged.
  PAGNNEstimator: {model.optimizer: muon, model.learning_rate: 0.003}
  AttentionCNNEstimator: {model.optimizer: muon, model.learning_rate: 0.003}
  TransformerEstimator: {model.optimizer: muon, model.learning_rate: 0.01}
  # The other estimators have PA-GNN's rate, and the paper keeps the Dual CNN narrow.
  VanillaGNNEstimator: {model.optimizer: muon, model.learning_rate: 0.003}
  DualCNNEstimator: {model.optimizer: muon, model.learning_rate: 0.003, model.policy.width: null}
  # The precoders have the paper's rate.
  PAGNNPrecoder: {model.optimizer: muon, model.learning_rate: 0.01}
  GNN2DPrecoder: {model.optimizer: muon, model.learning_rate: 0.01}
  GNN1D2DPrecoder: {model.optimizer: muon, model.learning_rate: 0.01}
  TransformerPrecoder: {model.optimizer: muon, model.learning_rate: 0.01}
  # Complex PA-GNN has a dozen features, each on many beams, and is not of the paper.
  ComplexPAGNNEstimator: {model.policy.width: null}
  ComplexPAGNNPrecoder: {model.policy.width: null}
  WidebandComplexPAGNNEstimator: {model.policy.width: null}
  WidebandComplexPAGNNPrecoder: {model.policy.width: null}
