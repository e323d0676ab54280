# Add-on: every GPU of one machine. data.batch_size is per GPU
trainer:
  accelerator: cuda
  devices: auto
  strategy: ddp
  sync_batchnorm: true
  precision: bf16-mixed
