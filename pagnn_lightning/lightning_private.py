"""Every use of what Lightning keeps private: its loops, and names that begin with an underscore.

A new version of Lightning may change any of them, so this is the file to check on an upgrade.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LearningRateFinder,
    ModelCheckpoint,
    RichProgressBar,
)

LoopState = dict[str, Any]  # The state of the fit loop, as a checkpoint holds it.
_BATCH_PROGRESS = "epoch_loop.batch_progress"


# How far a training has come


@dataclass(frozen=True)
class Progress:
    """How far a training has come.

    Attributes:
        step: The optimiser's steps.
        epoch: The epochs that are complete.
        batch: The batches of the present epoch that are done.
        total_batches: The batches of all epochs that are done.
    """

    step: int = 0
    epoch: int = 0
    batch: int = 0
    total_batches: int = 0

    @classmethod
    def of_trainer(cls, trainer: Trainer) -> "Progress":
        return cls._of_loop(trainer.global_step, trainer.fit_loop.state_dict())

    @classmethod
    def of_checkpoint(cls, checkpoint: dict[str, Any]) -> "Progress":
        return cls._of_loop(checkpoint["global_step"], checkpoint["loops"]["fit_loop"])

    @classmethod
    def _of_loop(cls, step: int, loop: LoopState) -> "Progress":
        epochs, batches = loop["epoch_progress"]["current"], loop[_BATCH_PROGRESS]
        is_within_an_epoch = epochs["started"] > epochs["processed"]
        batch = batches["current"]["processed"] if is_within_an_epoch else 0
        return cls(step, epochs["processed"], batch, batches["total"]["processed"])


def batches_done(trainer: Trainer) -> int:
    """The training batches of the whole run so far, whatever the accumulation has been."""
    return vars(trainer.fit_loop.epoch_loop.batch_progress.total)["processed"]


def batches_left_in_epoch(trainer: Trainer) -> int:
    return int(trainer.num_training_batches) - (trainer.fit_loop.batch_idx + 1)


def is_accumulating(trainer: Trainer) -> bool:
    """Whether the latest batch has added to the gradients without a step of the optimiser."""
    return trainer.fit_loop._should_accumulate()


def is_ending(trainer: Trainer) -> bool:
    """Whether a stop has been asked for, and no minimum of steps or epochs holds it off."""
    return bool(trainer.should_stop and trainer.fit_loop._can_stop_early)


# Where a stored training goes on


def resume_at_batch(checkpoint: dict[str, Any], batch: int) -> None:
    """Have the checkpoint say that so many batches of its present epoch are done."""
    batches = checkpoint["loops"]["fit_loop"][_BATCH_PROGRESS]
    shift = batch - batches["current"]["processed"]
    batches["current"] = {stage: count + shift for stage, count in batches["current"].items()}
    batches["is_last_batch"] = False


def resume_at_next_epoch(checkpoint: dict[str, Any]) -> None:
    """Have a checkpoint that was saved between two epochs say that the first one is complete.

    With ``max_steps``, Lightning would otherwise lose the next epoch.
    """
    epochs = checkpoint["loops"]["fit_loop"]["epoch_progress"]
    for counts in (epochs["total"], epochs["current"]):
        counts["completed"] = counts["processed"]
    resume_at_batch(checkpoint, 0)


def log_at_global_step(trainer: Trainer) -> None:
    """Log at the optimiser's step.

    Lightning has a separate counter for its logs, which is wrong after a resume with a new
    interval.
    """
    trainer.fit_loop.epoch_loop._batches_that_stepped = trainer.global_step


# A trainer's limits, which it has no setters for


def set_max_steps(trainer: Trainer, steps: int) -> None:
    trainer.fit_loop.epoch_loop.max_steps = steps


def set_min_epochs(trainer: Trainer, epochs: int) -> None:
    trainer.fit_loop.min_epochs = epochs


def set_root_folder(trainer: Trainer, folder: Path) -> None:
    vars(trainer)["_default_root_dir"] = str(folder)


def stop_with_validation(trainer: Trainer) -> None:
    """End the training after this batch. Lightning then validates, unless a limit forbids."""
    trainer.fit_loop.min_epochs = None
    trainer.fit_loop.epoch_loop.min_steps = None
    trainer.check_val_every_n_epoch = None
    trainer.should_stop = True


def stop_broadcasting_sigterm(trainer: Trainer) -> None:
    """On every step, Lightning tells the ranks whether its own handler has seen a SIGTERM."""
    vars(trainer.fit_loop.epoch_loop)["_broadcast_sigterm_tensor"] = lambda: None


# Validation and data


def validate_after_batch(trainer: Trainer, is_due: bool) -> None:
    """Have Lightning validate now or not. No validation comes between the batches of one step."""
    # Lightning validates whenever the count of batches is a multiple of this.
    trainer.val_check_batch = 1 if is_due and not is_accumulating(trainer) else sys.maxsize


def will_validate(trainer: Trainer) -> bool:
    """Whether a validation follows the latest batch."""
    loop: Any = trainer.fit_loop
    return loop.epoch_loop._should_check_val_fx(loop._data_fetcher)


def training_loader(trainer: Trainer) -> Any:
    """The loader that ``fit`` was given, which Lightning would otherwise reveal only later."""
    trainer.fit_loop.setup_data()
    return trainer.train_dataloader


def prints_test_scores(trainer: Trainer) -> bool:
    return trainer.test_loop.verbose


def syncs_batch_norm(trainer: Trainer) -> bool:
    return getattr(trainer.strategy, "_layer_sync", None) is not None


def trainer_of(module: LightningModule) -> Trainer | None:
    """The module's trainer, or None where ``module.trainer`` would raise an error."""
    return module._trainer


def seed_as_configured(cli: Any) -> None:
    """Seed everything from a LightningCLI's config, earlier than it would by itself."""
    cli._set_seed()


# Callbacks


def checks_at_epoch_end(stopper: EarlyStopping) -> bool | None:
    """Whether it looks at an epoch's end and not at each validation, or None if that is open."""
    return stopper._check_on_train_epoch_end


def check_at_each_validation(stopper: EarlyStopping) -> None:
    stopper._check_on_train_epoch_end = False


def interval_of(callback: Callback) -> str | None:
    """``step`` or ``epoch``, for a timer or a monitor that acts at one of them."""
    settings = vars(callback)
    return settings.get("_interval") or settings.get("logging_interval")


def offer_as_best(keeper: ModelCheckpoint, trainer: Trainer, score: float) -> None:
    """Have the present weights compete for the best checkpoint, as if they had that score."""
    scores = keeper._monitor_candidates(trainer) | {str(keeper.monitor): torch.tensor(score)}
    keeper._save_topk_checkpoint(trainer, scores)


def keep_from_setting_rate(finder: LearningRateFinder) -> str | None:
    """Keep the finder from setting the task's rate. Returns the attribute it would have set."""
    would_set, finder._update_attr = finder._update_attr, False
    if not would_set:
        return None
    return finder._attr_name or "learning_rate"


def replace_suggestion(search: Any, choose_step: Callable[..., int | None]) -> None:
    """Have a search of the rate suggest, and plot, the step that is chosen from its losses."""

    def suggestion(*args: Any, **kwargs: Any) -> float | None:
        step = search._optimal_idx = choose_step(search.results["loss"], *args, **kwargs)
        return None if step is None else search.results["lr"][step]

    search.suggestion = suggestion


class ProgressBarWithoutEpochs(RichProgressBar):
    def _get_train_description(self, current_epoch: int) -> str:
        return "Training  "
