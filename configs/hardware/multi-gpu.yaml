# Add-on: every GPU of one machine. data.batch_size is per GPU
trainer:
  accelerator: cuda
  devices: auto
  strategy: ddp
  precision: bf16-mixed
model:
  init_args:
    compile: auto
data:
  init_args:
    num_workers: 2  # For each GPU. They draw the next batches into pinned memory during a step.
