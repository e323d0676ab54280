#!/bin/bash
#SBATCH --job-name=pagnn
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=3
#SBATCH --gres=gpu:4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Submit from a folder that all nodes share, with the environment active:
#   sbatch docs/examples/train.sbatch [further flags for pagnn fit]
# Two minutes before the time limit the job saves and requeues itself. It keeps its id, and so
# its folder, where the next start finds the checkpoint.

srun --kill-on-bad-exit pagnn fit \
    --config precoding/pagnn-paper \
    --config hardware/multi-node \
    --trainer.num_nodes "$SLURM_JOB_NUM_NODES" \
    --trainer.devices "$SLURM_NTASKS_PER_NODE" \
    --data.batch_size "$((256 / SLURM_NTASKS))" \
    --run.dir "mlruns/slurm-$SLURM_JOB_ID" \
    --then_test \
    "$@"
