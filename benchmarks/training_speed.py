"""The speed of training on one thread: ``python -m benchmarks.training_speed``.

Each case is a whole ``Trainer.fit``, so it includes drawing the data, Lightning, the clipping and
the optimiser. They use only names that release 0.1.0 has too, so they also run on its code.
"""

import logging
import statistics
import sys
import time
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer, seed_everything
from torch.utils._python_dispatch import TorchDispatchMode

import pagnn_lightning
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.policies import ComplexPAGNNPrecoder, PAGNNPrecoder
from pagnn_lightning.tasks import PrecodingTask

IS_RELEASE = pagnn_lightning.__version__ == "0.1.0"
WARM_STEPS = 2  # The first step compiles, and the second still finds new memory.


@dataclass(frozen=True)
class Training:
    """A precoder's training at the paper's setting. ``sizes`` and ``settings`` are arguments."""

    network: type
    sizes: dict[str, int]
    batch_size: int
    steps: int
    settings: dict[str, Any] = field(default_factory=dict)

    def compiled(self) -> "Training":
        """The release has its C kernels instead."""
        return self if IS_RELEASE else replace(self, settings=self.settings | {"compile": True})

    def fit(self, callback: Callback) -> PrecodingTask:
        seed_everything(0, verbose=False)
        task = PrecodingTask(self.network(subframes=2, **self.sizes), **self.settings)
        trainer = _trainer(max_steps=self.steps, gradient_clip_val=1.0, callbacks=[callback])
        trainer.fit(task, datamodule=PrecodingData(batch_size=self.batch_size))
        return task


COMPLEX = {"width": 12, "layers": 2, "user_layers": 6, "gate_width": 32}
NARROW = COMPLEX | {"width": 8, "gate_width": 16}
SHALLOW = COMPLEX | {"layers": 1, "user_layers": 5}
# Both sides have Adam. The equal powers would last for few of a long training's steps.
ADAM = {"optimizer": "adam", "learning_rate": 0.005, "equal_power_fraction": 0}
STEPS = {
    "Complex PA-GNN, batch 8": Training(ComplexPAGNNPrecoder, COMPLEX, 8, 100, ADAM),
    "Complex PA-GNN, batch 64": Training(ComplexPAGNNPrecoder, COMPLEX, 64, 20, ADAM),
    "PA-GNN, CPU budget": Training(PAGNNPrecoder, {"width": 32}, 32, 100, ADAM),
    "PA-GNN, paper's size": Training(PAGNNPrecoder, {"width": 128}, 256, 6, ADAM),
}
# The shortest trainings that were found to reach the paper's 20.2 bit/s/Hz on validation data.
if IS_RELEASE:
    USUAL = Training(ComplexPAGNNPrecoder, COMPLEX, 8, 250, {"learning_rate": 0.005})
    QUICKEST = Training(ComplexPAGNNPrecoder, NARROW, 8, 300, {"learning_rate": 0.01})
else:
    USUAL = Training(ComplexPAGNNPrecoder, COMPLEX, 8, 170)
    QUICKEST = Training(ComplexPAGNNPrecoder, SHALLOW, 8, 140, {"learning_rate": 0.05})
TO_THE_PAPERS_RATE = {"The default recipe": USUAL, "The quickest recipe": QUICKEST}


def step_seconds(training: Training) -> float:
    """The mean time of a step. The loader draws in bursts, which a median would leave out."""
    clock = _Clock()
    training.fit(clock)
    return statistics.mean(end - start for start, end in pairwise(clock.times[WARM_STEPS:]))


def seconds_and_rate(training: Training) -> tuple[float, float]:
    """The time of all steps, and the sum rate on the test set after them."""
    clock = _Clock()
    task = training.fit(clock)
    (scores,) = _trainer().test(task, datamodule=PrecodingData(), verbose=False)
    return clock.times[-1] - clock.times[0], scores["test/sum_rate"]


def operations(training: Training) -> int:
    """The operations that a step launches, from its batch to the new weights.

    Views don't count. A generated function counts as one, though it may hold several loops.
    """
    counter = _StepCounter()
    replace(training, steps=WARM_STEPS + 1).fit(counter)
    return counter.launches.count


class _Clock(Callback):
    """The processor's time at the start of the training, and at the end of each step."""

    def on_train_start(self, *_: Any) -> None:
        self.times = [time.process_time()]

    def on_train_batch_end(self, *_: Any) -> None:
        self.times.append(time.process_time())


class _Launches(TorchDispatchMode):
    """Counts PyTorch's operations, and as a profile function also the generated ones."""

    count = 0

    @classmethod
    def ignore_compile_internals(cls) -> bool:  # Or a compiled loss would run uncompiled.
        return True

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = operation.overloadpacket.__name__
        is_free = name == "_unsafe_view" or "empty" in name or operation.namespace != "aten"
        if not (operation.is_view or is_free):
            self.count += 1
        return operation(*args, **(kwargs or {}))

    def note_call(self, frame: Any, event: str, function: Any) -> None:
        if event == "c_call" and function.__name__ == "kernel":
            self.count += 1


class _StepCounter(Callback):
    """Counts the launches of the step that follows the warm ones."""

    def __init__(self) -> None:
        self.launches, self._counting = _Launches(), ExitStack()

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == WARM_STEPS:
            self._counting.enter_context(self.launches)
            sys.setprofile(self.launches.note_call)
            self._counting.callback(sys.setprofile, None)

    def on_train_batch_end(self, *_: Any) -> None:
        self._counting.close()


def _trainer(**settings: Any) -> Trainer:
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    settings |= dict.fromkeys(off, False)
    return Trainer(accelerator="cpu", devices=1, limit_val_batches=0, **settings)


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    for name, plain in STEPS.items():
        variants = {"with kernels": plain}
        if not IS_RELEASE:
            variants = {"uncompiled": plain, "compiled": plain.compiled()}
        for variant, training in variants.items():
            step_ms = 1000 * step_seconds(training)
            print(
                f"{name}, {variant}: {step_ms:.1f} ms, {operations(training):,} operations",
                flush=True,
            )
    for name, training in TO_THE_PAPERS_RATE.items():
        seconds, rate = seconds_and_rate(training)
        print(
            f"{name}: {rate:.2f} bit/s/Hz after {training.steps} steps in {seconds:.1f} s",
            flush=True,
        )
