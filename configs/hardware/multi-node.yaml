# Add-on: several machines under SLURM or torchrun. data.batch_size is per GPU
trainer:
  accelerator: cuda
  num_nodes: 2
  devices: auto
  strategy: ddp
  precision: bf16-mixed
  enable_progress_bar: false
model:
  init_args:
    compile: auto
data:
  init_args:
    num_workers: 2  # For each GPU. They draw the next batches into pinned memory during a step.
