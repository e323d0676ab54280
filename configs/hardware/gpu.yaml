# Add-on: one GPU, in mixed precision
trainer:
  accelerator: cuda
  devices: 1
  precision: bf16-mixed  # 16-mixed before Ampere. Complex maths stays in float32 either way.
model:
  init_args:
    compile: auto
data:
  init_args:
    num_workers: 2  # For each GPU. They draw the next batches into pinned memory during a step.
