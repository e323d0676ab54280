# PA-GNN with the paper's hyper-parameters, for a GPU
model:
  class_path: pagnn_lightning.tasks.PrecodingTask
  init_args:
    policy:
      class_path: pagnn_lightning.policies.PAGNNPrecoder
      init_args:
        width: 128
        layers: 5
        directions: 128
    learning_rate: 0.01
    optimizer: muon  # The paper names none.
    compile: auto
data:
  class_path: pagnn_lightning.data.PrecodingData
  init_args:
    batch_size: 256
    train_samples: 100000
trainer:
  max_steps: 40000  # About 100 passes over the set. The paper gives no training length.
