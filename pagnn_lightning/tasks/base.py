"""What all tasks share: the step, the optimiser and the metrics."""

from collections.abc import Iterator
from contextlib import contextmanager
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
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.tasks.baseline import Baseline
from pagnn_lightning.tasks.defaults import GRADIENT_CLIP
from pagnn_lightning.tasks.description import RANKED_BY, has_own_forward
from pagnn_lightning.tasks.metrics import is_linearised, stderr_of_alike
from pagnn_lightning.tasks.optimization import built_in_optimizer, clip_gradients
from pagnn_lightning.tasks.pacing import Pacing
from pagnn_lightning.tasks.quantity import Quantity
from pagnn_lightning.tasks.rate_finder import let_search_go_on
from pagnn_lightning.tasks.settings import TrainedModule

Optimizer = Literal["adam", "muon"]
Scores = dict[str, Tensor]


class Task(TrainedModule):
    """Trains and scores one policy. Declare ``quantities``, and define ``loss`` and ``scores``.

    A setting that is left as None follows from the policy's recipe, the data, and whether the
    weights are trained already. Unless the trainer sets a limit, gradients are clipped at 1.

    Args:
        policy: It may be an estimator, a precoder, or a :class:`Policy` of any other decision.
        learning_rate: The optimiser's peak rate.
        warmup_fraction: The share of the steps over which the rate rises to its peak.
        optimizer: ``muon`` updates the hidden matrices with Muon, and the rest with Adam.
        weight_decay: Adam's, as in AdamW. Muon has its own.

    Attributes:
        quantities: Declares each metric that :meth:`scores` may give, by its name.
        monitor: The metric that chooses the best checkpoint and ranks runs; by default, the first
            one. Once the task has met a recording, it is ``recorded_monitor``.
        test_scores: After a test, each sample's scores ``[sample]`` by their metrics' keys.
        test_groups: After a test, the labels ``[sample]`` of samples that are alike, if any are.
        user_scores: After a test, any that :meth:`scores_of_users` gives, ``[sample, user]``.
        baseline: After a test, the score of the method that does nothing, if the task has one.
        baseline_method: That method, in words.
    """

    learning_rate: float
    warmup_fraction: float
    weight_decay: float
    baseline_method: str = ""
    monitor: str = ""
    recorded_monitor: str = ""
    monitor_mode: Literal["min", "max"] = "min"
    quantities: dict[str, Quantity] = {}  # noqa: RUF012 (replaced, and never changed)

    def __init__(
        self,
        policy: Policy,
        learning_rate: float | None = None,
        warmup_fraction: float | None = None,
        optimizer: Optimizer = "adam",
        weight_decay: float | None = None,
    ) -> None:
        super().__init__(policy, optimizer)
        self._add_settings(
            learning_rate=learning_rate, warmup_fraction=warmup_fraction, weight_decay=weight_decay
        )
        check_positive(learning_rate=self.learning_rate)
        check_range("warmup_fraction", self.warmup_fraction, 0, 1)
        check_range("weight_decay", self.weight_decay, 0)
        if self.weight_decay and optimizer == "muon":
            raise InputError("Muon has a decay of its own, so it takes no weight_decay.")
        if optimizer not in ("adam", "muon"):
            raise InputError(f"optimizer must be adam or muon, but is {optimizer}.")
        if not self.quantities:
            raise InputError(f"{type(self).__name__} must declare its metrics in quantities.")
        self.metrics = torch.nn.ModuleDict()
        self._declare({}, self.monitor or f"val/{next(iter(self.quantities))}")
        self.test_scores: dict[str, Tensor] = {}
        self.test_groups: Tensor | None = None
        self.user_scores: dict[str, Tensor] = {}
        self._scored: set[str] = set()
        self.baseline: Baseline | None = None
        # Each test batch's scores: of its samples, of its users, and of the baseline.
        self._tested: list[tuple[Scores, Scores, Scores]] = []
        self._batch: Batch | None = None  # That of the present step.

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
        if self.recorded_monitor and data.source.is_recording(Split.VAL):
            self.monitor = self.recorded_monitor
        else:
            self.monitor = self._usual_monitor

    def loss(self, batch: Batch) -> Tensor:
        """What training minimises, a scalar."""
        raise NotImplementedError

    def scores(self, batch: Batch, decision: Tensor) -> dict[str, tuple[Tensor, ...]]:
        """For each metric that applies, the per-sample quantities that it is updated with."""
        raise NotImplementedError

    def scores_of_users(self, batch: Batch, decision: Tensor) -> Scores:
        """Any that a test is to keep for each user, ``[sample, user]``."""
        return {}

    def baseline_scores(self, batch: Batch, observation: Observation) -> Scores:
        """The leading score ``[sample]`` of the method that does nothing, by its name."""
        return {}

    def observe(self, batch: Batch) -> Observation:
        """The policy's input, in training and in tests alike. Only a bound gets the truth."""
        seen = batch.observation
        if (
            self.serves
            and batch.truth.channel.ndim != len(self.policy.decision_axes) + seen.is_wideband
        ):
            raise InputError(f"The model is for {self.task}, but the batch is not.")
        # Always a new object, by which a call of the task tells that this has been done.
        return replace(seen, truth=batch.truth if "true_channel" in self.policy.uses else None)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Within a step, ``self(batch.observation)`` goes through :meth:`observe`, as tests do."""
        batch = self._batch
        if batch is not None and args and args[0] is batch.observation:
            with self._working_on(None):  # In case that ``observe`` itself calls the task.
                args = self.observe(batch), *args[1:]
        return super().__call__(*args, **kwargs)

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
        with self._working_on(batch):
            loss = self.loss(batch)
        self._log_loss(loss)
        return loss

    def validation_step(self, batch: Batch | None, batch_idx: int) -> None:
        if batch is None:
            return
        observation = self.observe(batch)
        decision = self(observation)
        with self._working_on(batch):
            scores = self.scores(batch, decision)
        for name, quantities in scores.items():
            self._metric(name).update(*quantities)
            self._scored.add(name)
        if self.trainer.testing:
            kept = (name for name in scores if is_linearised(self._metric(name)))
            samples = {name: torch.stack(scores[name]).double().cpu() for name in kept}
            users = {n: v.cpu() for n, v in self.scores_of_users(batch, decision).items()}
            baseline = self.baseline_scores(batch, observation)
            baseline = {name: values.double().cpu() for name, values in baseline.items()}
            self._tested.append((samples, users, baseline))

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
        if (labels := self.test_groups) is None:
            return {}
        whole = {key: each for key, each in self.test_scores.items() if len(each) == len(labels)}
        return {key: stderr_of_alike(each, labels) for key, each in whole.items()}

    def _alike_labels(self, samples: int) -> Tensor | None:
        """``[sample]``, which is the same for test samples that depend on each other, if any do."""
        if not samples or (data := self._data("test")) is None:
            return None
        labels = data.source.alike_test_samples(data.setting_of(Split.TEST), samples)
        return None if labels is None or len(labels.unique()) == 1 else labels

    def _gather_test_scores(self) -> None:
        ranks = [self._tested] * self.trainer.world_size
        if len(ranks) > 1:
            torch.distributed.all_gather_object(ranks, self._tested)
        tested = [batch for turn in zip_longest(*ranks) for batch in turn if batch]
        batches = [samples for samples, _, _ in tested if samples]
        self.user_scores = _joined([users for _, users, _ in tested])
        self._tested, self.test_scores = [], {}
        for name in batches[0] if batches else ():
            values = torch.cat([batch[name] for batch in batches if name in batch], 1)
            metric: Any = self._metric(name)
            self.test_scores[f"test/{name}"] = metric.each_sample(values)
        self.test_groups = self._alike_labels(max(map(len, self.test_scores.values()), default=0))
        self._compare(_joined([baseline for _, _, baseline in tested]))

    def on_test_end(self) -> None:
        """Put a verdict beside Lightning's table of the scores, if it prints one."""
        super().on_test_end()
        if self.baseline and self.baseline.is_ahead and self.trainer.test_loop.verbose:
            self.print(self.baseline.verdict)

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        """Override it for your own optimiser or scheduler, and the built-in schedule is gone."""
        if not list(self.policy.parameters()):
            return None
        name, rate = self.optimizer_name, float(self.learning_rate)
        return built_in_optimizer(name, self.policy, rate, self.weight_decay, self.trainer)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """At 1 unless the trainer has a ``gradient_clip_val``, of which 0 turns it off."""
        limit = GRADIENT_CLIP if gradient_clip_val is None else gradient_clip_val
        if limit > 0:
            scaler = getattr(self.trainer.precision_plugin, "scaler", None)
            clip_gradients(optimizer, limit, gradient_clip_algorithm == "value", scaler)

    @contextmanager
    def _working_on(self, batch: Batch | None) -> Iterator[None]:
        earlier, self._batch = self._batch, batch
        try:
            yield
        finally:
            self._batch = earlier

    def _compare(self, baseline_scores: Scores) -> None:
        self.baseline = None
        for name, own in baseline_scores.items():
            model = self.test_scores.get(f"test/{name}")
            if model is not None and model.shape == own.shape:  # A subclass may score otherwise.
                is_gain = self.declared()[name].higher_is_better
                lead = own - model if is_gain else model - own
                labels = self._alike_labels(len(own))
                self.baseline = Baseline.of(self.baseline_method, name, own, lead, labels)
                self.log(self.baseline.key, self.baseline.value)
                self.log(f"{self.baseline.key}_stderr", self.baseline.stderr)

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


def _joined(batches: list[Scores]) -> Scores:
    """Each batch's scores, along their samples."""
    names = batches[0] if batches else {}
    return {name: torch.cat([batch[name] for batch in batches]) for name in names}
