"""What the two tasks share: meeting the data, the step, the optimiser and the checkpoints."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal, Self
from weakref import WeakSet

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor
from torchmetrics import Metric

from pagnn_lightning.configurable import Configurable, parameters_of
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.stream import Batch
from pagnn_lightning.errors import InputError, NonFiniteError, check_positive, check_range
from pagnn_lightning.inference.saved import RECORD_KEY, read_saved
from pagnn_lightning.inference.trust import build_model
from pagnn_lightning.policies.base import Bound, Observation, Policy
from pagnn_lightning.tasks.description import (
    inherited,
    run_params,
    training_record,
    warn_if_changed,
)
from pagnn_lightning.tasks.muon import MuonWithAdam

DECAY_FRACTION = 0.7
BETAS = (0.9, 0.99)
Optimizer = Literal["adam", "muon"]
_DESCRIBED: WeakSet[Logger] = WeakSet()  # MLflow refuses a parameter that changes within a run.


class Task(Configurable, LightningModule):
    """Trains and scores one policy. A subclass gives the loss and the per-sample scores.

    Attributes:
        default_steps: The length of a training whose trainer sets none.
        record: What its checkpoints say about how it was trained.
    """

    task: ClassVar[str]
    monitor: ClassVar[str]
    monitor_mode: ClassVar[Literal["min", "max"]]
    default_steps: ClassVar[int]

    def __init__(
        self,
        policy: Policy,
        learning_rate: float,
        warmup_fraction: float,
        metrics: dict[str, Metric],
        optimizer: Optimizer = "adam",
    ) -> None:
        super().__init__()
        check_positive(learning_rate=learning_rate)
        check_range("warmup_fraction", warmup_fraction, 0, 1)
        if optimizer not in ("adam", "muon"):
            raise InputError(f"optimizer must be adam or muon, but is {optimizer}.")
        if not isinstance(policy, Policy) or getattr(policy, "task", None) != self.task:
            raise InputError(f"{type(policy).__name__} is not a policy for {self.task}.")
        self.policy = policy
        self.learning_rate = learning_rate
        self.warmup_fraction = warmup_fraction
        self.optimizer_name = optimizer
        self.metrics = torch.nn.ModuleDict(metrics)
        self.record: dict[str, Any] = {}

    def loss(self, batch: Batch) -> Tensor:
        """What training minimises, a scalar."""
        raise NotImplementedError

    def scores(self, batch: Batch, decision: Tensor) -> dict[str, tuple[Tensor, ...]]:
        """For each metric, the per-sample quantities that it is updated with."""
        raise NotImplementedError

    def fit_to(self, data: ChannelData) -> None:
        """Refuse the other task's data, and give the policy the sizes that it leaves to this."""
        if data.task != self.task:
            raise InputError(f"The model is for {self.task}, the data for {data.task}.")
        self.policy.size_for(data.setting, data.training_extremes()[-1].array)
        for part in self.policy.modules():  # Built any later, the optimiser would miss it.
            if isinstance(part, Policy) and (missing := part.missing_sizes()):
                raise InputError(
                    f"{type(part).__name__} is inside a policy; give its {missing[0]}."
                )

    def observe(self, batch: Batch) -> Observation:
        """The policy's input. Only a bound gets the truth."""
        if batch.truth.channel.ndim != len(self.policy.decision_axes):
            raise InputError(f"The model is for {self.task}, but the batch is not.")
        if isinstance(self.policy, Bound):
            return replace(batch.observation, truth=batch.truth)
        return batch.observation

    def forward(self, observation: Observation) -> Tensor:
        return self.policy.decide(observation)

    @property
    def total_steps(self) -> int:
        """The optimiser steps of the whole training, which the schedules are fractions of."""
        trainer = self.trainer
        steps = trainer.max_steps if trainer.max_steps > 0 else trainer.estimated_stepping_batches
        if math.isinf(steps):
            raise InputError("Samples are streamed without end, so set max_steps or max_epochs.")
        return int(steps)

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        """No hook is this early: before ranks are spawned, and a missing limit is 1,000 epochs."""
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer is None or trainer.state.status != "running":
            return
        if trainer.state.fn == "fit" and _has_no_limit(trainer):
            rank_zero_info(f"No max_steps is set, so training takes {self.default_steps:,} steps.")
            trainer.fit_loop.epoch_loop.max_steps = self.default_steps
        if isinstance(data := getattr(trainer, "datamodule", None), ChannelData):
            self._meet(data, is_training=trainer.state.fn == "fit")

    def setup(self, stage: str) -> None:
        data = self._data(stage)
        self._meet(data, is_training=stage == "fit")
        if data and self.trainer.enable_autolog_hparams:
            config = training_record(self, data)["config"]
            self._log_params(run_params(self, data, config, with_training=stage == "fit"))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        loss = self.loss(batch)
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: Batch | None, batch_idx: int) -> None:
        if batch is not None:
            for name, quantities in self.scores(batch, self(self.observe(batch))).items():
                self._metric(name).update(*quantities)

    def test_step(self, batch: Batch | None, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Batch | Observation | None, batch_idx: int = 0) -> Tensor | None:
        if batch is None:
            return None
        return self(self.observe(batch) if isinstance(batch, Batch) else batch)

    def on_validation_epoch_start(self) -> None:
        """Not at the end, which an interrupted epoch never reaches."""
        for name in self.metrics:
            self._metric(name).reset()

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        if not (parameters := list(self.policy.parameters())):
            return None
        if self.optimizer_name == "muon":
            return MuonWithAdam(self.policy, self.learning_rate, BETAS)
        # Under mixed precision Lightning refuses to clip the gradients of a fused optimiser.
        fused = self.trainer.precision == "32-true"
        return torch.optim.Adam(parameters, self.learning_rate, BETAS, fused=fused)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Warm up, hold, then decay linearly. With no scheduler state, flags win on a resume."""
        steps = self.total_steps
        rising = (self.global_step + 1) / max(1, self.warmup_fraction * steps)
        falling = (steps - self.global_step) / (DECAY_FRACTION * steps)
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate * min(rising, 1, falling)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = self.record or training_record(self, None)
        # A callback may have added what it knows of the run.
        checkpoint[RECORD_KEY] = record | checkpoint.get(RECORD_KEY, {})
        checkpoint[RECORD_KEY]["step"] = checkpoint["global_step"]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        is_resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        if is_resuming and not getattr(self.trainer, "datamodule", None) and self._data("fit"):
            raise InputError("A loader would repeat its samples; resume with the data module.")
        if record := checkpoint.get(RECORD_KEY):
            stored = record["config"]["model"]["init_args"]["policy"]
            self.policy.size_as(stored.get("init_args", {}))
            warn_if_changed(stored, self.policy)
            self.record = self.record if is_resuming else inherited(record)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        *,
        trust: bool = False,
        **kwargs: Any,
    ) -> Self:
        """The task in a checkpoint or a weight file, on the CPU or on the device ``map_location``.

        Only this package's classes are built, unless ``trust`` is set. ``kwargs`` replace the
        task's arguments. With a ``policy`` among them, or for a subclass that builds its own,
        this is Lightning's own method.
        """
        takes_policy = "policy" in parameters_of(cls) and "policy" not in kwargs
        if not (takes_policy and isinstance(checkpoint_path, str | Path)) or hparams_file:
            lightnings = vars(LightningModule)["load_from_checkpoint"].__get__(None, cls)
            options = (map_location, hparams_file, strict, weights_only)
            return lightnings(checkpoint_path, *options, **kwargs)
        saved = read_saved(checkpoint_path, cls.task)
        task = cls(**build_model(saved, trust) | kwargs)
        task.record = inherited(saved.record)
        return task.to(map_location) if isinstance(map_location, str | torch.device) else task

    def _meet(self, data: ChannelData | None, is_training: bool) -> None:
        if data:
            self.fit_to(data)
        elif missing := self.policy.missing_sizes():
            raise InputError(f"Give the trainer the data module, or the policy its {missing[0]}.")
        if is_training:
            self.record = training_record(self, data)

    def _data(self, stage: str) -> ChannelData | None:
        """The trainer's data module, or the one that its training loader came from."""
        data = getattr(self.trainer, "datamodule", None)
        if data is None and stage == "fit":
            self.trainer.fit_loop.setup_data()
            data = getattr(self.trainer.train_dataloader, "data", None)
        return data if isinstance(data, ChannelData) else None

    def _log_params(self, params: dict[str, Any]) -> None:
        for logger in self.trainer.loggers:
            if logger not in _DESCRIBED:
                _DESCRIBED.add(logger)
                try:
                    logger.log_hyperparams(params)
                except Exception as error:  # Such as a resumed run that has other values.
                    rank_zero_warn(f"The run's parameters are not logged: {error}")

    def _metric(self, name: str) -> Metric:
        metric = self.metrics[name]
        assert isinstance(metric, Metric)
        return metric

    def _log_metrics(self, stage: str) -> None:
        for name in self.metrics:
            value, stderr = self._metric(name).compute()
            key = f"{stage}/{name}"
            if not value.isfinite():
                raise NonFiniteError(f"{key} is {float(value)}: the policy's output is not finite.")
            # The metric has summed over the ranks, so they all hold the same value already.
            self.log(key, value, prog_bar=key == self.monitor)
            self.log(f"{key}_stderr", stderr)


def _has_no_limit(trainer: Trainer) -> bool:
    is_timed = any(isinstance(callback, Timer) for callback in getattr(trainer, "callbacks", []))
    return trainer.max_steps == -1 and trainer.max_epochs is None and not is_timed
