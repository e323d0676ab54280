"""How a trainer's limits cut the endless stream into epochs, and how many steps they allow."""

from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler

from pagnn_lightning.errors import InputError

FRESH_EPOCH_BATCHES = 500


@dataclass(frozen=True)
class Progress:
    """How far a training has come: its steps, its whole epochs, and the batches of the next."""

    step: int = 0
    epoch: int = 0
    batch: int = 0

    @classmethod
    def of(cls, step: int, fit_loop: dict[str, Any]) -> "Progress":
        """From the state of Lightning's fit loop."""
        epochs = fit_loop["epoch_progress"]["current"]
        batch = fit_loop["epoch_loop.batch_progress"]["current"]["processed"]
        is_within = epochs["started"] > epochs["processed"]
        return cls(step, epochs["processed"], batch if is_within else 0)


def has_epochs(trainer: Trainer) -> bool:
    """Whether any limit speaks of epochs. With ``max_steps`` alone, a training is one long one."""
    limit = trainer.limit_train_batches
    is_limited = isinstance(limit, int) or limit < 1 or overfits(trainer)
    return is_limited or trainer.max_steps < 0 or trainer.max_epochs not in (None, -1)


def overfits(trainer: Trainer) -> bool:
    """Whether every epoch is to have the same batches."""
    return bool(vars(trainer)["overfit_batches"])


def loader_batches(trainer: Trainer, one_pass: int | None) -> int:
    """The training loader's length, given the batches of one pass over a finite set, if any."""
    if not has_epochs(trainer):
        # Lightning's finders cut max_steps short, and would then be refused their interval.
        interval = getattr(trainer, "val_check_interval", 1.0)
        least = interval if isinstance(interval, int) else 0
        return max(trainer.max_steps * trainer.accumulate_grad_batches, least)
    limit = trainer.limit_train_batches
    return one_pass or (limit if isinstance(limit, int) else FRESH_EPOCH_BATCHES)


def limited(batches: int, limit: float) -> int:
    """What a ``limit_*_batches`` leaves. A float is a share."""
    return min(batches, limit) if isinstance(limit, int) else int(batches * limit)


def planned_steps(trainer: Trainer, epoch_batches: float, done: Progress) -> int:
    """The optimiser's step at which the first of ``max_steps`` and ``max_epochs`` is reached."""
    if trainer.max_epochs is None or trainer.max_epochs < 0:
        if trainer.max_steps < 0:
            raise InputError("Samples are streamed without end, so set max_steps or max_epochs.")
        return trainer.max_steps
    steps, batch = done.step, done.batch
    for epoch in range(done.epoch, trainer.max_epochs):
        accumulate = _accumulation(trainer, epoch)
        if batch < epoch_batches:  # An epoch's last batch always steps.
            steps += -(-int(epoch_batches) // accumulate) - batch // accumulate
        batch = 0
    return steps if trainer.max_steps < 0 else min(steps, trainer.max_steps)


def _accumulation(trainer: Trainer, epoch: int) -> int:
    for callback in getattr(trainer, "callbacks", []):
        if isinstance(callback, GradientAccumulationScheduler):
            return callback.get_accumulate_grad_batches(epoch)
    return trainer.accumulate_grad_batches
