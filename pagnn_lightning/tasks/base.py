"""What all tasks share: the step, the optimiser and the metrics."""

from dataclasses import replace
from itertools import zip_longest
from typing import Any, Literal

import torch
from lightning.pytorch import Callback
from torch import Tensor
from torchmetrics import Metric

from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.setting import Split
from pagnn_lightning.data.stream import Batch
from pagnn_lightning.errors import InputError, NonFiniteError, check_positive, check_range
from pagnn_lightning.policies.base import Observation, Policy
from pagnn_lightning.tasks.description import RANKED_BY, has_own_forward
from pagnn_lightning.tasks.metrics import is_linearised, stderr_of_alike
from pagnn_lightning.tasks.module import PolicyModule
from pagnn_lightning.tasks.optimization import built_in_optimizer
from pagnn_lightning.tasks.pacing import Pacing
from pagnn_lightning.tasks.quantity import Quantity
from pagnn_lightning.tasks.rate_finder import let_search_go_on

Optimizer = Literal["adam", "muon"]
Scores = dict[str, Tensor]


class Task(PolicyModule):
    """Trains and scores one policy. Declare ``quantities``, and define ``loss`` and ``scores``.

    Args:
        policy: It may be an estimator, a precoder, or a :class:`Policy` of any other decision.
        learning_rate: The optimiser's peak rate.
        warmup_fraction: The share of the steps over which the rate rises to its peak.
        optimizer: ``muon`` updates the hidden matrices with Muon, and the rest with Adam.

    Attributes:
        quantities: Declares each metric that :meth:`scores` may give, by its name.
        monitor: The metric that chooses the best checkpoint and ranks runs; by default, the first
            one. Once the task has met a recording, it is ``recorded_monitor``.
        test_scores: After a test, each sample's scores ``[sample]`` by their metrics' keys.
        user_scores: After a test, any that :meth:`scores_of_users` gives, ``[sample, user]``.
    """

    monitor: str = ""
    recorded_monitor: str = ""
    monitor_mode: Literal["min", "max"] = "min"
    quantities: dict[str, Quantity] = {}  # noqa: RUF012 (replaced, and never changed)

    def __init__(
        self,
        policy: Policy,
        learning_rate: float = 0.01,
        warmup_fraction: float = 0.05,
        optimizer: Optimizer = "adam",
    ) -> None:
        super().__init__(policy)
        check_positive(learning_rate=learning_rate)
        check_range("warmup_fraction", warmup_fraction, 0, 1)
        if optimizer not in ("adam", "muon"):
            raise InputError(f"optimizer must be adam or muon, but is {optimizer}.")
        if not self.quantities:
            raise InputError(f"{type(self).__name__} must declare its metrics in quantities.")
        self.learning_rate = learning_rate
        self.warmup_fraction = warmup_fraction
        self.optimizer_name = optimizer
        self.metrics = torch.nn.ModuleDict()
        self._declare({}, self.monitor or f"val/{next(iter(self.quantities))}")
        self.test_scores: dict[str, Tensor] = {}
        self.user_scores: dict[str, Tensor] = {}
        self._scored: set[str] = set()
        self._tested: list[tuple[Scores, Scores]] = []  # Each batch's, of its samples and users.

    def _declare(self, more: dict[str, Quantity], monitor: str) -> None:
        self.quantities = self.quantities | more
        self.monitor = self._usual_monitor = monitor
        missing = (name for name in self.quantities if name not in self.metrics)
        self.metrics.update({name: self.quantities[name].average() for name in missing})
        leading = self.quantities.get(monitor.removeprefix("val/"))
        if leading and "monitor_mode" not in vars(type(self)):
            self.monitor_mode = "max" if leading.higher_is_better else "min"

    def problem_params(self) -> dict[str, str]:
        """What sets its problem apart. A report ranks only runs in which these are the same."""
        params = {"task_class": type(self).__name__} if has_own_forward(self) else {}
        if self.task != self.serves:
            name = self._usual_monitor.removeprefix("val/")
            params[RANKED_BY] = name if name in self.quantities else next(iter(self.quantities))
        return params

    def declared(self) -> dict[str, Quantity]:
        """Its quantities, and a plain one for any other metric that a subclass has added."""
        ways = {name: bool(self._metric(name).higher_is_better) for name in self.metrics}
        return {n: self.quantities.get(n, Quantity(n, higher_is_better=ways[n])) for n in ways}

    def _size_for(self, data: ChannelData) -> None:
        super()._size_for(data)
        is_recording = data.source.is_recording(Split.VAL)
        self.monitor = self.recorded_monitor * is_recording or self._usual_monitor

    def loss(self, batch: Batch) -> Tensor:
        """What training minimises, a scalar."""
        raise NotImplementedError

    def scores(self, batch: Batch, decision: Tensor) -> dict[str, tuple[Tensor, ...]]:
        """For each metric that applies, the per-sample quantities that it is updated with."""
        raise NotImplementedError

    def scores_of_users(self, batch: Batch, decision: Tensor) -> Scores:
        """Any that a test is to keep for each user, ``[sample, user]``."""
        return {}

    def observe(self, batch: Batch) -> Observation:
        """The policy's input. Only a bound gets the truth."""
        seen = batch.observation
        if (
            self.serves
            and batch.truth.channel.ndim != len(self.policy.decision_axes) + seen.is_wideband
        ):
            raise InputError(f"The model is for {self.task}, but the batch is not.")
        return replace(seen, truth=batch.truth) if "true_channel" in self.policy.uses else seen

    def forward(self, observation: Observation) -> Tensor:
        return self.policy.decide(observation)

    @property
    def total_steps(self) -> int:
        """The optimiser steps of the whole training, which the schedules are fractions of."""
        pacing = self._pacing()
        steps = (pacing and pacing.total_steps) or self.trainer.estimated_stepping_batches
        return int(steps)

    @property
    def opening_steps(self) -> float:
        """The first steps, in which the loss is not yet the one that the scores measure."""
        return 0

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        self._log_loss(loss := self.loss(batch))
        return loss

    def validation_step(self, batch: Batch | None, batch_idx: int) -> None:
        if batch is not None:
            scores = self.scores(batch, decision := self(self.observe(batch)))
            for name, quantities in scores.items():
                self._metric(name).update(*quantities)
                self._scored.add(name)
            if self.trainer.testing:
                kept = (name for name in scores if is_linearised(self._metric(name)))
                samples = {name: torch.stack(scores[name]).double().cpu() for name in kept}
                users = {n: v.cpu() for n, v in self.scores_of_users(batch, decision).items()}
                self._tested.append((samples, users))

    def test_step(self, batch: Batch | None, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Batch | Observation | None, batch_idx: int = 0) -> Tensor | None:
        if batch is None:
            return None
        return self(self.observe(batch) if isinstance(batch, Batch) else batch)

    def on_validation_epoch_start(self) -> None:
        """Not at the end, which an interrupted epoch never reaches."""
        self._scored.clear()
        self._tested = []
        for name in self.metrics:
            self._metric(name).reset()

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._gather_test_scores()
        self._log_metrics("test", self._stderrs_of_alike_samples())

    def _stderrs_of_alike_samples(self) -> Scores:
        """Where test samples are not independent, such as a track's windows, by metric's key."""
        data, samples = self._data("test"), max(map(len, self.test_scores.values()), default=0)
        if data is None or not samples:
            return {}
        labels = data.source.alike_test_samples(data.setting_of(Split.TEST), samples)
        if labels is None or len(labels.unique()) == 1:
            return {}
        whole = {key: each for key, each in self.test_scores.items() if len(each) == samples}
        return {key: stderr_of_alike(each, labels) for key, each in whole.items()}

    def _gather_test_scores(self) -> None:
        ranks = [self._tested] * self.trainer.world_size
        if len(ranks) > 1:
            torch.distributed.all_gather_object(ranks, self._tested)
        tested = [batch for turn in zip_longest(*ranks) for batch in turn if batch]
        batches, users = [samples for samples, _ in tested if samples], [each for _, each in tested]
        self.user_scores = {n: torch.cat([each[n] for each in users]) for n in (users or [{}])[0]}
        self._tested, self.test_scores = [], {}
        for name in batches[0] if batches else ():
            values = torch.cat([batch[name] for batch in batches if name in batch], 1)
            metric: Any = self._metric(name)
            self.test_scores[f"test/{name}"] = metric.each_sample(values)

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        """Override it for your own optimiser or scheduler, and the built-in schedule is gone."""
        if not list(self.policy.parameters()):
            return None
        name, rate = self.optimizer_name, self.learning_rate
        return built_in_optimizer(name, self.policy, rate, self.trainer)

    def _own_callbacks(self) -> list[Callback]:
        return [*super()._own_callbacks(), Pacing()]

    def _pacing(self) -> Pacing | None:
        callbacks = getattr(self.trainer, "callbacks", [])
        return next((callback for callback in callbacks if isinstance(callback, Pacing)), None)

    def _is_searching(self) -> bool:
        """Whether one of Lightning's finders is trying settings out, on weights that it undoes."""
        return self.trainer.state.fn == "fit" and not self._pacing()

    @torch.compiler.disable  # It would be compiled anew for each step.
    def _is_opening(self) -> bool:
        return self.global_step < self.opening_steps

    @torch.compiler.disable  # The compiler fails inside Lightning's ``log``.
    def _log_loss(self, loss: Tensor) -> None:
        if self._is_searching() and loss <= 0:
            let_search_go_on(self.trainer)
        self.log("train/loss", loss, batch_size=1)
        # With prog_bar=True, Lightning would wait for the device on every step to read it.
        if (every := self.trainer.log_every_n_steps) and (self.global_step + 1) % every == 0:
            self.trainer.progress_bar_metrics["train/loss"] = loss.item()

    def _metric(self, name: str) -> Metric:
        if name not in self.metrics:
            raise InputError(f"{type(self).__name__} scores {name}; declare it in its quantities.")
        metric = self.metrics[name]
        assert isinstance(metric, Metric)
        return metric

    def _log_metrics(self, stage: str, stderrs: Scores | None = None) -> None:
        # The first rank always has a batch, and all must sum the same metrics.
        for name in self.trainer.strategy.broadcast([n for n in self.metrics if n in self._scored]):
            value, stderr = self._metric(name).compute()
            key = f"{stage}/{name}"
            if not (value.isfinite() or self._is_searching()):
                raise NonFiniteError(f"{key} is {float(value)}: the policy's output is not finite.")
            # The metric has summed over the ranks, so they all hold the same value already.
            self.log(key, value, prog_bar=key == self.monitor)
            self.log(f"{key}_stderr", (stderrs or {}).get(key, stderr))
