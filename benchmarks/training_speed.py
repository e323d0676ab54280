"""The trainings that ``benchmarks.speed`` times beside the release.

Each is a whole ``Trainer.fit``, so it includes drawing the data, Lightning, the clipping and
the optimiser. They use only names that release 0.1.0 has too, so they also run on its code.
"""

import gc
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from lightning.pytorch import Callback, Trainer, seed_everything
from torch.utils._python_dispatch import TorchDispatchMode

import pagnn_lightning
from benchmarks.speed.races import Side
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.policies import ComplexPAGNNPrecoder, PAGNNPrecoder
from pagnn_lightning.tasks import PrecodingTask

IS_RELEASE = pagnn_lightning.__version__ == "0.1.0"
STEP_ROUNDS = 2
WARM_STEPS = 2  # The first step compiles, and the second still finds new memory.


@dataclass(frozen=True)
class Training:
    """A precoder's training at the paper's setting. ``sizes`` and ``settings`` are arguments."""

    network: type
    sizes: dict[str, int]
    batch_size: int
    steps: int
    settings: dict[str, Any] = field(default_factory=dict)

    def fit(self, *callbacks: Callback) -> PrecodingTask:
        seed_everything(0, verbose=False)
        task = PrecodingTask(self.network(subframes=2, **self.sizes), **self.settings)
        trainer = _trainer(max_steps=self.steps, gradient_clip_val=1.0, callbacks=[*callbacks])
        trainer.fit(task, datamodule=PrecodingData(batch_size=self.batch_size))
        return task


COMPLEX = {"width": 12, "layers": 2, "user_layers": 6, "gate_width": 32}
NARROW = COMPLEX | {"width": 8, "gate_width": 16}
SHALLOW = COMPLEX | {"layers": 1, "user_layers": 5}
# Both sides have Adam. The equal powers would last for few of a long training's steps.
ADAM = {"optimizer": "adam", "learning_rate": 0.005, "equal_power_fraction": 0}
STEPS = {
    "step-complex-batch-8": Training(ComplexPAGNNPrecoder, COMPLEX, 8, 100, ADAM),
    "step-complex-batch-64": Training(ComplexPAGNNPrecoder, COMPLEX, 64, 20, ADAM),
    "step-pagnn-cpu-budget": Training(PAGNNPrecoder, {"width": 32}, 32, 100, ADAM),
    "step-pagnn-papers-size": Training(PAGNNPrecoder, {"width": 128}, 256, 6, ADAM),
}
# How many times as fast as the release each is to be: uncompiled, and compiled. 0 is no target.
STEP_TARGETS = {ComplexPAGNNPrecoder: (0.0, 0.9), PAGNNPrecoder: (0.7, 0.7)}
TRAINING_TARGET = 0.8
# The shortest trainings that were found to reach the paper's 20.2 bit/s/Hz on validation data.
if IS_RELEASE:
    USUAL = Training(ComplexPAGNNPrecoder, COMPLEX, 8, 250, {"learning_rate": 0.005})
    QUICKEST = Training(ComplexPAGNNPrecoder, NARROW, 8, 300, {"learning_rate": 0.01})
else:
    USUAL = Training(ComplexPAGNNPrecoder, COMPLEX, 8, 170)
    QUICKEST = Training(ComplexPAGNNPrecoder, SHALLOW, 8, 140, {"learning_rate": 0.05})
TO_THE_PAPERS_RATE = {"training-default-recipe": USUAL, "training-quickest-recipe": QUICKEST}


def one_step(name: str, is_compiled: bool = False) -> Side:
    """The mean time of a step, with the operations that it launches.

    The loader draws several batches at once, which a median would leave out.
    """
    training, clock, counter = STEPS[name], _Clock(WARM_STEPS), _LastStepCounter()
    if is_compiled:
        training = replace(training, settings=training.settings | {"compile": True})
    training.fit(clock, counter)
    ends = clock.times[:-1]  # Counting slows the last step.
    launched = "" if IS_RELEASE else f"{counter.launches.count} operations"  # C would not show.
    return Side((ends[-1] - ends[0]) / (len(ends) - 1), score=launched)


def whole_training(name: str) -> Side:
    """The time of all its steps, with the sum rate on the test set after them."""
    training, clock = TO_THE_PAPERS_RATE[name], _Clock()
    task = training.fit(clock)
    (scores,) = _trainer().test(task, datamodule=PrecodingData(), verbose=False)
    reached = f"{scores['test/sum_rate']:.2f} bit/s/Hz after {training.steps} steps"
    return Side(clock.times[-1] - clock.times[0], score=reached)


class _Clock(Callback):
    """The processor's time at the start of a step, and at the end of that and each later one."""

    def __init__(self, first_step: int = 0) -> None:
        self.first_step = first_step
        self.times: list[float] = []

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == self.first_step:
            gc.collect()  # A pass over what the imports and the compiler have left takes a second.
            self.times = [time.process_time()]

    def on_train_batch_end(self, *_: Any) -> None:
        self.times.append(time.process_time())


class _Launches(TorchDispatchMode):
    """Counts PyTorch's operations, and as a profile function also the generated functions.

    Views don't count. A generated function counts as one, though it may hold several loops.
    """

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


class _LastStepCounter(Callback):
    """Counts the launches of the last step, from its batch to the new weights."""

    def __init__(self) -> None:
        self.launches, self._counting = _Launches(), ExitStack()

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == trainer.max_steps - 1:
            self._counting.enter_context(self.launches)
            sys.setprofile(self.launches.note_call)
            self._counting.callback(sys.setprofile, None)

    def on_train_batch_end(self, *_: Any) -> None:
        self._counting.close()


def _trainer(**settings: Any) -> Trainer:
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    settings |= dict.fromkeys(off, False)
    return Trainer(accelerator="cpu", devices=1, limit_val_batches=0, **settings)
