"""How a trainer's limits cut the endless stream into epochs, and how many steps they allow."""

import math

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler

from pagnn_lightning.errors import InputError
from pagnn_lightning.lightning_private import Progress

FRESH_EPOCH_BATCHES = 500


def has_epochs(trainer: Trainer) -> bool:
    """Whether the trainer's limits cut the training into epochs.

    With ``max_steps`` alone they don't, and the whole training is a single epoch.
    """
    limit = trainer.limit_train_batches
    is_limited = isinstance(limit, int) or limit < 1 or overfits(trainer)
    return is_limited or trainer.max_steps < 0 or trainer.max_epochs not in (None, -1)


def validates_by_epoch(trainer: Trainer) -> bool:
    """Whether it validates at the end of an epoch, which is Lightning's default."""
    # The attribute is missing if the interval is a duration.
    interval = getattr(trainer, "val_check_interval", None)
    return isinstance(interval, float) and interval == 1


def overfits(trainer: Trainer) -> bool:
    """Whether every epoch is to have the same batches."""
    return bool(vars(trainer)["overfit_batches"])


def loader_batches(trainer: Trainer, one_pass: int | None) -> int:
    """The training loader's length, given the batches of one pass over a finite set, if any."""
    if not has_epochs(trainer):
        # Lightning refuses a loader that is shorter than the validation interval, as this one
        # would be while its finders have lowered max_steps.
        interval = getattr(trainer, "val_check_interval", 1.0)
        interval_batches = interval if isinstance(interval, int) else 0
        return max(trainer.max_steps * trainer.accumulate_grad_batches, interval_batches)
    limit = trainer.limit_train_batches
    if one_pass:
        return one_pass
    return limit if isinstance(limit, int) else FRESH_EPOCH_BATCHES


def limited(batches: int, limit: float) -> int:
    """How many of ``batches`` a ``limit_*_batches`` leaves. A float limit is a share."""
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
            steps += math.ceil(epoch_batches / accumulate) - batch // accumulate
        batch = 0
    return steps if trainer.max_steps < 0 else min(steps, trainer.max_steps)


def _accumulation(trainer: Trainer, epoch: int) -> int:
    for callback in getattr(trainer, "callbacks", []):
        if isinstance(callback, GradientAccumulationScheduler):
            return callback.get_accumulate_grad_batches(epoch)
    return trainer.accumulate_grad_batches
