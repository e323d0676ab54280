"""The trainer that the commands use, from its settings."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar, RichProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment

from pagnn_lightning.cli.launchers import check_launch, has_one_slurm_task
from pagnn_lightning.errors import InputError, check_positive
from pagnn_lightning.tracking.checkpointing import AtomicCheckpointIO

TRAINER_DEFAULTS = {
    "devices": 1,
    "gradient_clip_val": 1.0,
    "val_check_interval": 500,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}


class StepProgressBar(RichProgressBar):
    """Counts the optimiser's steps over the whole run, which has no version number to show."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        super().on_train_batch_end(trainer, pl_module, outputs, batch, trainer.global_step - 1)

    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        metrics = super().get_metrics(trainer, pl_module)
        metrics.pop("v_num", None)
        return metrics

    def _get_train_description(self, current_epoch: int) -> str:
        return "Training  "


def build_trainer(
    settings: dict[str, Any], command: str, logger: Logger, essential: list[Callback]
) -> Trainer:
    """The logger and the callbacks are added here because a second config would replace a list."""
    if any(way in str(settings["strategy"]) for way in ("spawn", "fork", "notebook")):
        raise InputError("Ranks must be whole processes to stop and resume; use the strategy ddp.")
    if settings["limit_val_batches" if command == "validate" else "limit_test_batches"] == 0:
        raise InputError("A limit of 0 batches leaves nothing to score.")
    callbacks = [*_listed(settings["callbacks"]), *essential]
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if settings["enable_progress_bar"] is not False and not has_bar:
        callbacks.append(StepProgressBar(refresh_rate=10))
    others = [other for other in _listed(settings["logger"]) if not isinstance(other, bool)]
    plugins = [*_listed(settings["plugins"]), AtomicCheckpointIO()]
    if has_one_slurm_task(settings) and not any(
        isinstance(plugin, ClusterEnvironment) for plugin in plugins
    ):
        plugins.append(LightningEnvironment())  # Which starts a rank for each device.
    settings |= {
        "callbacks": callbacks,
        "enable_checkpointing": True,
        "logger": [logger, *others],
        "plugins": plugins,
    }
    if settings["accelerator"] == "auto" and torch.backends.mps.is_available():
        settings["accelerator"] = "cpu"  # Not Apple's GPU, which has no float64.
    if command == "fit":
        settings["val_check_interval"] = _batches_between_validations(settings)
    try:
        return _checked(Trainer(**settings))
    except RuntimeError as error:
        if "SLURM" not in str(error):
            raise
        raise InputError(str(error)) from error


def _checked(trainer: Trainer) -> Trainer:
    check_launch(trainer)
    if trainer.precision not in ("32-true", "bf16-mixed", "16-mixed"):
        raise InputError(
            f"trainer.precision {trainer.precision} does not suit complex maths; "
            "use 32-true, bf16-mixed or 16-mixed."
        )
    return trainer


def _batches_between_validations(settings: dict[str, Any]) -> Any:
    """The interval counts optimiser steps here, and is cut to fit a short run."""
    if settings["max_steps"] < 1:
        raise InputError("Samples are streamed without end, so set --trainer.max_steps above 0.")
    interval, limit = settings["val_check_interval"], settings["limit_train_batches"]
    if not isinstance(interval, int):
        return interval
    check_positive(
        val_check_interval=interval, accumulate_grad_batches=settings["accumulate_grad_batches"]
    )
    batches = min(interval, settings["max_steps"]) * settings["accumulate_grad_batches"]
    return min(batches, limit) if isinstance(limit, int) else batches


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
