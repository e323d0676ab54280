"""What the two tasks share: the step, the optimiser and the logging."""

from dataclasses import replace
from typing import ClassVar, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import Metric

from pagnn_lightning.data.stream import Batch
from pagnn_lightning.errors import NonFiniteError, check_positive, check_range
from pagnn_lightning.policies.base import Bound, Observation, Policy

DECAY_FRACTION = 0.7


class Task(LightningModule):
    """Trains and scores one policy. A subclass gives the loss and the per-sample scores."""

    task: ClassVar[str]
    monitor: ClassVar[str]
    monitor_mode: ClassVar[Literal["min", "max"]]

    def __init__(
        self,
        policy: Policy,
        learning_rate: float,
        warmup_fraction: float,
        metrics: dict[str, Metric],
    ) -> None:
        super().__init__()
        check_positive(learning_rate=learning_rate)
        check_range("warmup_fraction", warmup_fraction, 0, 1)
        self.policy = policy
        self.learning_rate = learning_rate
        self.warmup_fraction = warmup_fraction
        self.metrics = torch.nn.ModuleDict(metrics)

    def loss(self, batch: Batch) -> Tensor:
        """What training minimises, a scalar."""
        raise NotImplementedError

    def scores(self, batch: Batch, decision: Tensor) -> dict[str, tuple[Tensor, ...]]:
        """For each metric, the per-sample quantities that it is updated with."""
        raise NotImplementedError

    def observe(self, batch: Batch) -> Observation:
        """The policy's input. Only a bound gets the truth."""
        if isinstance(self.policy, Bound):
            return replace(batch.observation, truth=batch.truth)
        return batch.observation

    def forward(self, observation: Observation) -> Tensor:
        return self.policy.decide(observation)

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

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        if not (parameters := list(self.policy.parameters())):
            return None
        # Under mixed precision Lightning refuses to clip the gradients of a fused optimiser.
        fused = self.trainer.precision == "32-true"
        return torch.optim.Adam(parameters, self.learning_rate, betas=(0.9, 0.99), fused=fused)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Warm up, hold, then decay linearly. With no scheduler state, flags win on a resume."""
        steps = self.trainer.max_steps
        rising = (self.global_step + 1) / max(1, self.warmup_fraction * steps)
        falling = (steps - self.global_step) / (DECAY_FRACTION * steps)
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate * min(rising, 1, falling)

    def _metric(self, name: str) -> Metric:
        metric = self.metrics[name]
        assert isinstance(metric, Metric)
        return metric

    def _log_metrics(self, stage: str) -> None:
        for name in self.metrics:
            metric = self._metric(name)
            value, stderr = metric.compute()
            metric.reset()
            key = f"{stage}/{name}"
            if not value.isfinite():
                raise NonFiniteError(f"{key} is {float(value)}: the policy's output is not finite.")
            # The metric has summed over the ranks, so they all hold the same value already.
            self.log(key, value, prog_bar=key == self.monitor)
            self.log(f"{key}_stderr", stderr)
