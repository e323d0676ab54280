"""Running commands side by side on this machine."""

import os
import subprocess
import time
from collections import deque
from collections.abc import Iterator

import torch

from pagnn_lightning.runs.stopping import StopRequest

POLL_S = 0.2
Command = list[str]


def run_locally(
    commands: list[Command], stop: StopRequest, jobs: int, environment: dict[str, str]
) -> Iterator[int]:
    """Run up to ``jobs`` at once, and yield each one's index as it ends."""
    waiting, slots = deque(enumerate(commands)), min(jobs, len(commands))
    # By its slot, each running command's index and its process.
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
    """The variables that give one of several processes its share of the cores and the GPUs."""
    if slots == 1:
        return {}
    threads = max(1, torch.get_num_threads() // slots)
    share = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(threads))}
    if gpus > 1:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        names = visible.split(",") if visible else list(map(str, range(gpus)))
        share["CUDA_VISIBLE_DEVICES"] = names[slot % gpus]
    return share
