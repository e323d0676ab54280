# Gives the trainer the machine's GPUs:
#   TORCH_BUILD=cu130 docker compose -f docker/compose.yaml -f docker/compose.gpu.yaml up --build
services:
  trainer:
    command:
      [fit, --config, precoding/pagnn-paper, --config, hardware/multi-gpu,
       --data.shares_batch, "true", --run.dir, mlruns/compose-gpu, --then_test]
    gpus: all
    shm_size: 1g  # NCCL needs more than Docker's 64 MB.
