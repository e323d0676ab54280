"""The trainer that the commands use, from its settings."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment

from pagnn_lightning.cli.launchers import check_launch, has_one_slurm_task
from pagnn_lightning.data.epochs import has_epochs
from pagnn_lightning.errors import InputError, check_positive
from pagnn_lightning.tasks.pacing import check_epochs
from pagnn_lightning.tracking.checkpointing import AtomicCheckpointIO

TRAINER_DEFAULTS = {
    "devices": 1,
    "gradient_clip_val": 1.0,
    "val_check_interval": 500,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}
_SETS_LATE = "would change a setting that the run has recorded; use Lightning's Tuner in Python"
_ACTS_LATE = "changes the weights after they are validated and saved; use it in Python"
# What would make a run's record untrue.
_REFUSED_CALLBACKS = {
    callbacks.BatchSizeFinder: f"{_SETS_LATE}, and give its result as --data.batch_size",
    callbacks.LearningRateFinder: f"{_SETS_LATE}, and give its result as --model.learning_rate",
    callbacks.ModelPruning: _ACTS_LATE,
    callbacks.StochasticWeightAveraging: f"{_ACTS_LATE}, or use WeightAveraging here",
    callbacks.OnExceptionCheckpoint: "resumes behind the run's back; last.ckpt does its job",
}
_REFUSED_ARGUMENTS = {
    "barebones": "would record nothing; use it in Python",
    "model_registry": "is for litmodels; use `pagnn export --register` for MLflow's registry",
}


class StepProgressBar(callbacks.RichProgressBar):
    """Counts the optimiser's steps over the whole run, which has no version number to show."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.lightning_module.total_steps  # type: ignore[return-value]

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
    _check_settings(settings, command)
    added = [*_listed(settings["callbacks"]), *essential]
    has_bar = any(isinstance(callback, callbacks.ProgressBar) for callback in added)
    if settings["enable_progress_bar"] is not False and not has_bar:
        added.append(StepProgressBar(refresh_rate=10))
    others = [other for other in _listed(settings["logger"]) if not isinstance(other, bool)]
    plugins = _listed(settings["plugins"])
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(AtomicCheckpointIO())
    if has_one_slurm_task(settings) and not any(
        isinstance(plugin, ClusterEnvironment) for plugin in plugins
    ):
        plugins.append(LightningEnvironment())  # Which starts a rank for each device.
    settings |= {
        "callbacks": added,
        "logger": settings["logger"] is not False and [logger, *others],
        "plugins": plugins,
    }
    if settings["accelerator"] == "auto" and torch.backends.mps.is_available():
        settings["accelerator"] = "cpu"  # Not Apple's GPU, which has no float64.
    if command == "fit":
        settings["val_check_interval"] = _batches_between_validations(settings)
    try:
        return _checked(Trainer(**settings), command)
    except RuntimeError as error:
        if "SLURM" not in str(error):
            raise
        raise InputError(str(error)) from error


def keep_files_in(folder: Path, trainer: Any) -> None:
    """Have callbacks write into the run's folder, unless they are told another."""
    trainer._default_root_dir = str(folder)  # The trainer has to exist before the folder does.
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, callbacks.ModelCheckpoint):
            callback.dirpath = callback.dirpath or str(folder / "checkpoints")


def _check_settings(settings: dict[str, Any], command: str) -> None:
    if any(way in str(settings["strategy"]) for way in ("spawn", "fork", "notebook")):
        raise InputError("Ranks must be whole processes to stop and resume; use the strategy ddp.")
    stage = {"fit": "test", "validate": "val"}.get(command, command)
    if settings[f"limit_{stage}_batches"] == 0:
        raise InputError("A limit of 0 batches leaves nothing to score.")
    for name, reason in _REFUSED_ARGUMENTS.items():
        if settings[name]:
            raise InputError(f"trainer.{name} {reason}.")
    for callback in _listed(settings["callbacks"]):
        for kind, reason in _REFUSED_CALLBACKS.items():
            if isinstance(callback, kind):
                raise InputError(f"{type(callback).__name__} {reason}.")


def _checked(trainer: Trainer, command: str) -> Trainer:
    check_launch(trainer)
    if command == "predict" and trainer.world_size > 1:
        raise InputError("One process writes the decisions, so give --trainer.devices 1.")
    if command == "fit":
        check_epochs(trainer)
        counts_steps = isinstance(getattr(trainer, "val_check_interval", None), int)
        if counts_steps and has_epochs(trainer) and trainer.check_val_every_n_epoch == 1:
            trainer.check_val_every_n_epoch = None  # The interval runs on through the epochs.
    if trainer.precision not in ("32-true", "bf16-mixed", "16-mixed"):
        raise InputError(
            f"trainer.precision {trainer.precision} does not suit complex maths; "
            "use 32-true, bf16-mixed or 16-mixed."
        )
    return trainer


def _batches_between_validations(settings: dict[str, Any]) -> Any:
    """The interval counts optimiser steps here, and is cut to fit a short run."""
    interval, steps = settings["val_check_interval"], settings["max_steps"]
    accumulate = settings["accumulate_grad_batches"]
    check_positive(accumulate_grad_batches=accumulate)
    if not isinstance(interval, int):
        return interval
    check_positive(val_check_interval=interval)
    return (min(interval, steps) if steps > 0 else interval) * accumulate


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
