"""Two repairs that Lightning's learning-rate finder needs on these losses."""

from functools import partial
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import LearningRateFinder
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.parsing import lightning_setattr

SLOPE_STEPS = 2  # On either side of a step. One batch's noise then decides no slope.


def let_search_go_on(trainer: Trainer) -> None:
    """The search stops at a multiple of the best loss, which a negative loss always passes."""
    for callback in getattr(trainer, "callbacks", []):
        if hasattr(callback, "early_stop_threshold"):
            callback.early_stop_threshold = None


def suggest_by_step(finder: LearningRateFinder) -> None:
    """Have it suggest the rate at which the loss falls most in a step.

    Lightning divides each fall by the rise of the rate, so the noise at the least rates wins.
    """
    if "lr_find" not in vars(finder):
        vars(finder)["lr_find"] = partial(_search, finder, finder._update_attr)
        finder._update_attr = False


def _search(finder: Any, adopts: bool, trainer: Trainer, task: LightningModule) -> None:
    try:
        type(finder).lr_find(finder, trainer, task)
    finally:  # For a Tuner it ends in an exception.
        if found := finder.optimal_lr:
            found.suggestion = partial(_steepest, found)
            if adopts and (rate := found.suggestion()):
                lightning_setattr(task, finder._attr_name or "learning_rate", rate)
                for group in trainer.optimizers[0].param_groups:
                    group["lr"] = rate
                rank_zero_info(f"Learning rate set to {rate}")


def _steepest(found: Any, skip_begin: int = 10, skip_end: int = 1) -> float | None:
    losses = np.array(found.results["loss"])
    steps = np.arange(skip_begin, len(losses) - skip_end)
    before, after = (np.clip(steps + n, 0, len(losses) - 1) for n in (-SLOPE_STEPS, SLOPE_STEPS))
    slopes = np.nan_to_num(losses[after] - losses[before], nan=np.inf, neginf=np.inf)
    found._optimal_idx = int(steps[slopes.argmin()]) if (slopes < 0).any() else None
    return None if found._optimal_idx is None else found.results["lr"][found._optimal_idx]
