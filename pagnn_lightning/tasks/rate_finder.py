"""Two repairs that Lightning's learning-rate finder needs on these losses."""

from functools import partial
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import LearningRateFinder
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.parsing import lightning_setattr

from pagnn_lightning.lightning_private import keep_from_setting_rate, replace_suggestion

SLOPE_STEPS = 2  # On either side of a step. One batch's noise then decides no slope.


def let_search_go_on(trainer: Trainer) -> None:
    """Turn off the finder's early stop, which a negative loss would trigger at once.

    The finder stops when the loss exceeds a multiple of the best loss so far.
    """
    for callback in getattr(trainer, "callbacks", []):
        if hasattr(callback, "early_stop_threshold"):
            callback.early_stop_threshold = None


def suggest_by_step(finder: LearningRateFinder) -> None:
    """Have the finder suggest the rate at which the loss falls most from step to step.

    Lightning takes the slope against the rate itself. The smallest rates lie closest together, so
    the noise there would win.
    """
    if "lr_find" not in vars(finder):
        vars(finder)["lr_find"] = partial(_search, finder, keep_from_setting_rate(finder))


def _search(finder: Any, attribute: str | None, trainer: Trainer, task: LightningModule) -> None:
    """Lightning's search with our suggestion, which becomes that attribute of the task, if any."""
    try:
        type(finder).lr_find(finder, trainer, task)
    finally:  # For a Tuner it ends in an exception.
        search = finder.optimal_lr
        if search:
            replace_suggestion(search, _steepest_step)
            rate = search.suggestion()
            if attribute and rate:
                lightning_setattr(task, attribute, rate)
                for group in trainer.optimizers[0].param_groups:
                    group["lr"] = rate
                rank_zero_info(f"Learning rate set to {rate}")


def _steepest_step(losses: list[float], skip_begin: int = 10, skip_end: int = 1) -> int | None:
    """The step of the search around which the loss falls most, if it falls anywhere."""
    values = np.array(losses)
    steps = np.arange(skip_begin, len(values) - skip_end)
    before = values[np.maximum(steps - SLOPE_STEPS, 0)]
    after = values[np.minimum(steps + SLOPE_STEPS, len(values) - 1)]
    changes = np.nan_to_num(after - before, nan=np.inf, neginf=np.inf)
    return int(steps[changes.argmin()]) if (changes < 0).any() else None
