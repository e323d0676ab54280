"""Running the jobs that a study has left, on this machine or on SLURM."""
