"""Keeping a plain trainer from ending on weights that have overfitted a small training set."""

from copy import deepcopy
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_info

from pagnn_lightning.data.epochs import has_epochs, validates_by_epoch
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.lightning_private import validate_after_batch
from pagnn_lightning.tasks.defaults import USUAL_VALIDATION_STEPS, validation_steps


class SmallSetValidation(Callback):
    """Validates every few passes over a finite set, and ends the training on the best weights.

    A task adds it. It acts only if the trainer has no epochs and no interval of its own, so that
    Lightning would validate once, when it is too late.

    Args:
        enabled: The commands turn it off, since they have an interval and a best checkpoint.
    """

    def __init__(self, enabled: bool = True) -> None:
        self.enabled = enabled
        self._interval: int | None = None
        self._best: dict[str, Any] = {}  # Its ``loss``, ``step`` and ``weights``.

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            self._best = {}

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        data, self._interval = getattr(trainer, "datamodule", None), None
        if not (self.enabled and isinstance(data, SampledData) and _validates_once(trainer)):
            return
        one_pass = data.pass_batches(trainer.world_size)
        steps = validation_steps(one_pass, trainer.accumulate_grad_batches, USUAL_VALIDATION_STEPS)
        if one_pass and steps < trainer.max_steps:
            self._interval = steps

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._interval:
            step = trainer.global_step
            validate_after_batch(trainer, step % self._interval == 0 or step == trainer.max_steps)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        score = trainer.callback_metrics.get(pl_module.monitor)
        is_training = trainer.state.fn == "fit" and not trainer.sanity_checking
        if not (self._interval and is_training) or score is None:
            return
        loss = float(score) if pl_module.monitor_mode == "min" else -float(score)
        if not self._best or loss < self._best["loss"]:
            weights = deepcopy(pl_module.state_dict())
            self._best = {"loss": loss, "step": trainer.global_step, "weights": weights}

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Before Lightning's checkpoint is saved. A training that stops early may be resumed."""
        is_over = trainer.global_step >= trainer.max_steps
        if self._interval and self._best and is_over and self._best["step"] < trainer.global_step:
            pl_module.load_state_dict(self._best["weights"])
            rank_zero_info(
                f"The task keeps the weights of step {self._best['step']:,}, which had the best "
                f"{pl_module.monitor}. To keep the last ones, give a val_check_interval."
            )

    def state_dict(self) -> dict[str, Any]:
        return self._best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict


def _validates_once(trainer: Trainer) -> bool:
    return validates_by_epoch(trainer) and trainer.enable_validation and not has_epochs(trainer)
