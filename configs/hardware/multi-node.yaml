# Add-on: several machines under SLURM or torchrun. data.batch_size is per GPU
trainer:
  accelerator: cuda
  num_nodes: 2
  devices: auto
  strategy: ddp
  sync_batchnorm: true
  precision: bf16-mixed
  enable_progress_bar: false
