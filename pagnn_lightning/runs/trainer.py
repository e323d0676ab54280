"""The trainer that the commands use, from its settings."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment

from pagnn_lightning.errors import InputError, check_positive
from pagnn_lightning.lightning_private import (
    ProgressBarWithoutEpochs,
    set_root_folder,
    syncs_batch_norm,
    validate_after_batch,
)
from pagnn_lightning.runs.checkpointing import AtomicCheckpointIO
from pagnn_lightning.runs.launchers import check_launch, has_one_slurm_task
from pagnn_lightning.runs.record.folder import run_id_in
from pagnn_lightning.tasks.defaults import GRADIENT_CLIP, USUAL_VALIDATION_STEPS
from pagnn_lightning.tasks.pacing import check_epochs
from pagnn_lightning.tasks.small_sets import SmallSetValidation
from pagnn_lightning.tasks.trainer_checks import check_precision, check_strategy

TRAINER_DEFAULTS = {
    "devices": 1,
    "gradient_clip_val": GRADIENT_CLIP,
    "val_check_interval": USUAL_VALIDATION_STEPS,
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


class StepProgressBar(ProgressBarWithoutEpochs):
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


class ValidationBySteps(Callback):
    """Counts the optimiser's steps between validations. Lightning counts an epoch's batches."""

    def __init__(self, interval: int) -> None:
        self.interval = interval

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.check_val_every_n_epoch == 1:  # Other callbacks then act at each validation.
            trainer.check_val_every_n_epoch = None

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        validate_after_batch(trainer, trainer.global_step % self.interval == 0)


def build_trainer(
    settings: dict[str, Any], command: str, logger: Logger, essential: list[Callback]
) -> Trainer:
    """The logger and the callbacks are added here because a second config would replace a list."""
    _check_settings(settings, command)
    added = [*_listed(settings["callbacks"]), *essential, SmallSetValidation(enabled=False)]
    has_bar = any(isinstance(callback, callbacks.ProgressBar) for callback in added)
    if settings["enable_progress_bar"] is not False and not has_bar:
        added.append(StepProgressBar(refresh_rate=10))
    others = [other for other in _listed(settings["logger"]) if not isinstance(other, bool)]
    plugins = _listed(settings["plugins"])
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(AtomicCheckpointIO())
    has_environment = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
    if has_one_slurm_task(settings) and not has_environment:
        plugins.append(LightningEnvironment())  # Which starts a rank for each device.
    settings |= {"callbacks": added, "plugins": plugins}
    if settings["logger"] is not False:
        settings["logger"] = [logger, *others]
    if settings["gradient_clip_val"] is None:  # A task would take that for "not set".
        settings["gradient_clip_val"] = 0
    if settings["accelerator"] == "auto" and torch.backends.mps.is_available():
        settings["accelerator"] = "cpu"  # Not Apple's GPU, which has no float64.
    if isinstance(interval := settings["val_check_interval"], int) and command == "fit":
        check_positive(val_check_interval=interval)
        added.insert(0, ValidationBySteps(interval))
        settings["val_check_interval"] = 1  # That callback decides after each batch.
    try:
        return _checked(Trainer(**settings), command)
    except RuntimeError as error:
        if "SLURM" not in str(error):
            raise
        raise InputError(str(error)) from error


def check_callbacks(settings: dict[str, Any], task: LightningModule, run_dir: str | None) -> None:
    """Refuse those of the user's that can't work, or that would make the run's record untrue."""
    for callback in _listed(settings["callbacks"]):
        for kind, reason in _REFUSED_CALLBACKS.items():
            if isinstance(callback, kind):
                raise InputError(f"{type(callback).__name__} {reason}.")
        if isinstance(callback, callbacks.BackboneFinetuning) and not hasattr(task, "backbone"):
            raise InputError("BackboneFinetuning needs a task of your own that has a backbone.")
        if isinstance(callback, callbacks.ModelCheckpoint) and callback.dirpath:
            folder = Path(callback.dirpath)  # Its last.ckpt would replace the run's.
            if run_id_in(folder) or (run_dir and Path(run_dir).expanduser().resolve() == folder):
                raise InputError(f"{folder} is a run's own; give ModelCheckpoint another dirpath.")


def keep_files_in(folder: Path, trainer: Any) -> None:
    """Have callbacks write into the run's folder, unless they are given another."""
    set_root_folder(trainer, folder)  # The trainer has to exist before the folder does.
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, callbacks.ModelCheckpoint):
            callback.dirpath = callback.dirpath or str(folder / "checkpoints")


def _check_settings(settings: dict[str, Any], command: str) -> None:
    if any(way in str(settings["strategy"]) for way in ("spawn", "fork", "notebook")):
        raise InputError("Ranks must be whole processes to stop and resume; use the strategy ddp.")
    check_strategy(settings["strategy"])
    check_positive(accumulate_grad_batches=settings["accumulate_grad_batches"])
    # The stage whose scores the command reports. A fit may end with a test.
    stage = {"fit": "test", "validate": "val"}.get(command, command)
    if settings[f"limit_{stage}_batches"] == 0:
        raise InputError("A limit of 0 batches leaves nothing to score.")
    for name, reason in _REFUSED_ARGUMENTS.items():
        if settings[name]:
            raise InputError(f"trainer.{name} {reason}.")


def _checked(trainer: Trainer, command: str) -> Trainer:
    check_launch(trainer)
    if command == "predict" and trainer.world_size > 1:
        raise InputError("One process writes the decisions, so give --trainer.devices 1.")
    syncs = syncs_batch_norm(trainer) and trainer.world_size > 1
    if syncs and trainer.strategy.root_device.type == "cpu":
        raise InputError("PyTorch has trainer.sync_batchnorm for GPUs only.")
    if command == "fit":
        check_epochs(trainer)
    check_precision(trainer)
    return trainer


def _listed(value: Any) -> list[Any]:
    """Lightning takes None, one object or a list of them."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]
