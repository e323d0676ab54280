"""Running commands side by side, on this machine or as a SLURM array."""

import os
import subprocess
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from pagnn_lightning.errors import InputError, import_extra
from pagnn_lightning.tracking.stopping import StopRequest

POLL_S, SLURM_POLL_S = 0.2, 2.0
SLURM_DEFAULTS = {"job_name": "pagnn-study", "time": 240, "cpus_per_task": 1}
Command = list[str]


def run_locally(
    commands: list[Command], stop: StopRequest, jobs: int, environment: dict[str, str]
) -> Iterator[int]:
    """Run up to ``jobs`` at once, and yield each one's index as it ends."""
    waiting, slots = deque(enumerate(commands)), min(jobs, len(commands))
    running: dict[int, tuple[int, subprocess.Popen[bytes]]] = {}
    try:
        while (waiting or running) and not stop.number:
            for slot in range(slots):
                if slot not in running and waiting:
                    index, command = waiting.popleft()
                    share = slot_environment(slot, slots, torch.cuda.device_count())
                    running[slot] = index, subprocess.Popen(command, env=environment | share)
            time.sleep(POLL_S)
            for slot, (index, process) in list(running.items()):
                if process.poll() is not None and not stop.number:
                    del running[slot]
                    yield index
    finally:  # Each saves a checkpoint before it exits.
        for _, process in running.values():
            process.terminate()
        for _, process in running.values():
            process.wait()


def slot_environment(slot: int, slots: int, gpus: int) -> dict[str, str]:
    """One of several jobs' share of the cores and the GPUs."""
    if slots == 1:
        return {}
    threads = max(1, torch.get_num_threads() // slots)
    share = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(threads))}
    if gpus > 1:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        names = visible.split(",") if visible else list(map(str, range(gpus)))
        share["CUDA_VISIBLE_DEVICES"] = names[slot % gpus]
    return share


def slurm_executor(folder: Path, jobs: int | None, options: dict[str, Any]) -> Any:
    """A submitit executor with these sbatch options. It submits nothing yet."""
    submitit = import_extra("submitit", "slurm")
    try:
        executor = submitit.SlurmExecutor(folder)
    except RuntimeError as error:
        raise InputError("--slurm needs SLURM's srun and sbatch on the path.") from error
    try:
        limit = {"array_parallelism": jobs} if jobs else {}
        executor.update_parameters(**SLURM_DEFAULTS | limit | options)
    except ValueError as error:
        raise InputError(f"--slurm: {' '.join(str(error).split())}") from error
    return executor


def run_on_slurm(
    commands: list[Command], stop: StopRequest, executor: Any, environment: dict[str, str]
) -> Iterator[int]:
    """Submit one array, and yield each command's index as it ends."""
    os.environ.update(environment)  # sbatch passes on its own.
    try:
        running = dict(enumerate(executor.map_array(_Requeued(), commands)))
    except import_extra("submitit.core.utils", "slurm").FailedJobError as error:
        raise InputError(f"SLURM refused the array: {' '.join(str(error).split())}") from error
    try:
        while running and not stop.number:
            time.sleep(SLURM_POLL_S)
            for index in [index for index, job in running.items() if job.done()]:
                del running[index]
                yield index
    finally:
        for job in running.values():
            job.cancel(check=False)


class _Requeued:
    """A command that submitit submits again at a time limit. Its training resumes by itself."""

    def __call__(self, command: Command) -> int:
        return subprocess.call(command)

    def checkpoint(self, command: Command) -> Any:
        return import_extra("submitit", "slurm").helpers.DelayedSubmission(self, command)
