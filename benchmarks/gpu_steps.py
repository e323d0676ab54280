"""The time of a training step on one GPU: ``python -m benchmarks.gpu_steps [FLAG ...]``.

The flags are those of ``pagnn fit``, such as ``--model.compile true``. A step includes drawing its
batch. The kernels' own time tells how much of the step the GPU spends waiting.
"""

import sys
import time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from pagnn_lightning.runs.settings.messages import quieten_lightning
from pagnn_lightning.runs.settings.parser import parse_run

WARM_STEPS, TIMED_STEPS, PROFILED_STEPS = 24, 96, 8


class Stopwatch(Callback):
    """Lets the first steps pass, times the next, and profiles the last."""

    def __init__(self) -> None:
        self.profiler = profile(activities=[ProfilerActivity.CUDA])
        self.began = self.step_ms = 0.0

    def start(self) -> None:
        self.began = _now()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == WARM_STEPS:
            self.start()
        elif trainer.global_step == WARM_STEPS + TIMED_STEPS:
            self.step_ms = 1000 * (_now() - self.began) / TIMED_STEPS
            self.profiler.start()
        elif trainer.global_step == trainer.max_steps:
            torch.cuda.synchronize()
            self.profiler.stop()


def measure(flags: list[str], stopwatch: Stopwatch) -> str:
    config, task, data, _ = parse_run(flags)
    trainer = Trainer(
        devices=1,
        precision=config["trainer"]["precision"],
        max_steps=WARM_STEPS + TIMED_STEPS + PROFILED_STEPS,
        limit_val_batches=0,
        gradient_clip_val=1.0,
        callbacks=[stopwatch],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(task, data)
    kernels = [e for e in stopwatch.profiler.events() if e.device_type == DeviceType.CUDA]
    kernels = [kernel for kernel in kernels if not kernel.is_user_annotation]
    busy_ms = sum(kernel.device_time for kernel in kernels) / 1000 / PROFILED_STEPS
    count = len(kernels) // PROFILED_STEPS
    return f"{stopwatch.step_ms:.1f} ms a step, with {busy_ms:.1f} ms in {count} kernels"


def _now() -> float:
    torch.cuda.synchronize()
    return time.perf_counter()


if __name__ == "__main__":
    quieten_lightning()
    print(measure(sys.argv[1:], Stopwatch()))
