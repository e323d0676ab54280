"""Fitting the schedules to the trainer's limits, and Lightning's callbacks to the schedules."""

import sys
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Callback, Trainer, callbacks
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.types import LRSchedulerConfig

from pagnn_lightning.data.epochs import has_epochs, planned_steps, validates_by_epoch
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.errors import InputError
from pagnn_lightning.lightning_private import (
    Progress,
    check_at_each_validation,
    checks_at_epoch_end,
    interval_of,
)
from pagnn_lightning.tasks.optimization import (
    AT_EACH_VALIDATION,
    BUILT_IN,
    DECAY_FRACTION,
    WarmupDecay,
)
from pagnn_lightning.tasks.rate_finder import suggest_by_step

_EPOCHWISE = (
    callbacks.BaseFinetuning,
    callbacks.GradientAccumulationScheduler,
    callbacks.ModelPruning,
    callbacks.StochasticWeightAveraging,
)


class Pacing(Callback):
    """A task adds this to its trainer. Lightning's finders take it out while they search.

    Attributes:
        total_steps: The length of the training, once that has started.
    """

    def __init__(self) -> None:
        self.total_steps: int | None = None

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self.total_steps = None
        for callback in trainer.callbacks:
            if isinstance(callback, callbacks.LearningRateFinder):
                suggest_by_step(callback)
        for stopper in trainer.early_stopping_callbacks:
            # EarlyStopping mistakes an interval of 1 (batch) for 1.0 (epoch), and would then check
            # only at the epoch's end.
            if checks_at_epoch_end(stopper) is None and not validates_by_epoch(trainer):
                check_at_each_validation(stopper)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Give a built-in optimiser its schedule, and refuse callbacks that would misbehave.

        ``configure_optimizers`` adds no schedule, since a subclass expects a bare optimiser there.
        """
        schedules = trainer.lr_scheduler_configs
        if not schedules and trainer.optimizers[0] in BUILT_IN:
            scheduler = WarmupDecay(trainer.optimizers[0], pl_module.warmup_fraction)
            schedules.append(LRSchedulerConfig(scheduler, interval="step"))
        for watcher in (*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks):
            _check_direction(watcher, pl_module)
        if _has_sampled_data(trainer):
            check_epochs(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        done = Progress.of_trainer(trainer)
        self.total_steps = planned_steps(trainer, trainer.num_training_batches, done)
        for schedule in trainer.lr_scheduler_configs:
            if isinstance(schedule.scheduler, WarmupDecay):
                if schedule.interval != "step":
                    raise InputError("WarmupDecay counts steps, so give it the interval 'step'.")
                schedule.scheduler.span(self.total_steps, done.step)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        """Keep early stopping from running out of patience while a stand-in loss is trained on."""
        for stopper in trainer.early_stopping_callbacks:
            if trainer.global_step <= pl_module.steps_on_another_loss:
                stopper.wait_count = -sys.maxsize
            else:
                stopper.wait_count = max(0, stopper.wait_count)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        for schedule in trainer.lr_scheduler_configs:
            if schedule.frequency == AT_EACH_VALIDATION:
                scores = trainer.callback_metrics
                if schedule.monitor not in scores:
                    raise InputError(
                        f"The scheduler monitors {schedule.monitor}, which is none of "
                        f"{', '.join(scores)}."
                    )
                pl_module.lr_scheduler_step(schedule.scheduler, scores[schedule.monitor])

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        step, total = trainer.global_step, self.total_steps or 0
        decays = any(isinstance(s.scheduler, WarmupDecay) for s in trainer.lr_scheduler_configs)
        if decays and total - step > DECAY_FRACTION * total / 2:
            rank_zero_warn(
                f"Training ended at step {step:,} of {total:,}, before the learning rate had "
                f"fallen by half. A whole schedule of {step:,} steps usually does better."
            )


def check_epochs(trainer: Trainer) -> None:
    """Refuse whatever counts epochs in a training that is one long epoch."""
    if has_epochs(trainer):
        return
    counter = next(_epoch_counters(trainer), None)
    if counter:
        raise InputError(
            f"{counter} counts epochs, but with max_steps alone the training is one long epoch; "
            "count steps instead, or set max_epochs or limit_train_batches."
        )


def _check_direction(watcher: Any, task: Any) -> None:
    """Lightning's callbacks minimise by default, and would then keep the lowest sum rate."""
    monitor = getattr(watcher, "monitor", None) or ""
    quantity = task.quantities.get(monitor.removeprefix("val/"))
    if not (quantity and quantity.higher_is_better) or getattr(watcher, "save_top_k", 1) < 1:
        return
    is_the_tasks_choice = monitor == task.monitor and task.monitor_mode == "min"
    if watcher.mode == "min" and not is_the_tasks_choice:
        raise InputError(
            f"{type(watcher).__name__} would take the lowest {monitor} for the best; give it the "
            "mode max."
        )


def _has_sampled_data(trainer: Trainer) -> bool:
    """Whether the data module decides the epochs. A loader that is given has its own."""
    return isinstance(getattr(trainer, "datamodule", None), SampledData)


def _epoch_counters(trainer: Any) -> Iterator[str]:
    """The name of each argument, scheduler and callback of the trainer that counts epochs."""
    if trainer.min_epochs:
        yield "min_epochs"
    if trainer.check_val_every_n_epoch not in (None, 1):
        yield "check_val_every_n_epoch"
    if trainer.reload_dataloaders_every_n_epochs:
        yield "reload_dataloaders_every_n_epochs"
    for stopper in trainer.early_stopping_callbacks:
        if validates_by_epoch(trainer) or checks_at_epoch_end(stopper):
            yield "EarlyStopping, with no val_check_interval or at an epoch's end,"
    for schedule in trainer.lr_scheduler_configs:
        if schedule.interval == "epoch":
            yield f"{type(schedule.scheduler).__name__}, at the interval 'epoch',"
    for callback in trainer.callbacks:
        if (
            isinstance(callback, _EPOCHWISE)
            or getattr(callback, "every_n_epochs", 0) > 1
            or interval_of(callback) == "epoch"
            or getattr(callback, "update_starting_at_epoch", None) is not None
        ):
            yield type(callback).__name__
