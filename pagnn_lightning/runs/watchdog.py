"""Ending a run on all ranks together: at its last step, on a signal, or on a non-finite loss."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from pagnn_lightning import lightning_private
from pagnn_lightning.errors import NonFiniteError
from pagnn_lightning.runs.stopping import Stopped, StopRequest

# Steps between looks at the losses and at the other ranks. Each look makes the host wait.
CHECK_STEPS = 5


class Watchdog(Callback):
    """Looks at the losses and the signals, and calls :meth:`save` where a resume could begin.

    Args:
        stop: Tells whether this rank got a signal.
    """

    def __init__(self, stop: StopRequest) -> None:
        self.stop = stop
        self._unchecked: list[tuple[int, Tensor]] = []  # Each loss, after its step.
        self._agreed_signal = 0

    def is_due(self, step: int) -> bool:
        """Whether to save after this step, though nothing else asks for it."""
        return False

    def save(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """All ranks call it, with all losses so far known to be finite."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stop.listen()
        lightning_private.stop_broadcasting_sigterm(trainer)  # Its own handler never runs here.

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stop.listen()

    on_test_start = on_predict_start = on_validation_start

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        # Not straight after the save: Lightning logs a step's loss after its last hook.
        self._stop_if_agreed()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        step = trainer.global_step
        if lightning_private.is_accumulating(trainer):
            if outputs:
                self._unchecked.append((step + 1, outputs["loss"]))
            return
        if outputs:
            self._unchecked.append((step, outputs["loss"]))
        if step >= pl_module.total_steps:
            lightning_private.stop_with_validation(trainer)
        # A resume skips a validation that was due, so then the save waits for it to end.
        validates = lightning_private.will_validate(trainer)
        is_due = lightning_private.is_ending(trainer) or self.is_due(step)
        stops_alone = self.stop.number and trainer.world_size == 1
        if validates or is_due or stops_alone or step % CHECK_STEPS == 0:
            self._synchronize(trainer)
        if not validates and (is_due or self._agreed_signal):
            self.save(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            if not lightning_private.is_accumulating(trainer):  # No checkpoint holds gradients.
                self.save(trainer, pl_module)
            self._stop_if_agreed()

    def on_validation_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if trainer.state.fn != "fit":
            self.on_test_batch_end(trainer)

    def on_test_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self._synchronize(trainer)
        self._stop_if_agreed()

    on_predict_batch_end = on_test_batch_end

    def _synchronize(self, trainer: Trainer) -> None:
        """Share any stop signal among the ranks, and raise on all if a loss was not finite."""
        failures = (step for step, loss in self._unchecked if not math.isfinite(loss))
        self._agreed_signal, failed = self.stop.number, next(failures, 0)
        self._unchecked = []
        if trainer.world_size > 1:
            flags = torch.tensor([self.stop.number, failed], device=trainer.strategy.root_device)
            self._agreed_signal, failed = trainer.strategy.reduce(flags, reduce_op="max").tolist()
        if failed:
            raise diverged("The loss is", failed)

    def _stop_if_agreed(self) -> None:
        if self._agreed_signal:
            raise Stopped(self._agreed_signal)


def diverged(subject: str, step: int) -> NonFiniteError:
    return NonFiniteError(
        f"{subject} not finite at step {step}, so training stopped; "
        "try a lower --model.learning_rate."
    )
