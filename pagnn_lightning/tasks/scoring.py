"""Averaging a task's scores over batches and ranks, and keeping each sample's after a test."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError, NonFiniteError
from pagnn_lightning.lightning_private import prints_test_scores
from pagnn_lightning.tasks.baseline import Baseline
from pagnn_lightning.tasks.description import RANKED_BY, has_own_forward
from pagnn_lightning.tasks.metrics import SampleMoments, is_linearised, stderr_of_alike
from pagnn_lightning.tasks.quantity import Quantity
from pagnn_lightning.tasks.settings import TrainedModule

Scores = dict[str, Tensor]
MetricInputs = dict[str, tuple[Tensor, ...]]  # What each metric is updated with, each [sample].


class _TestedBatch(NamedTuple):
    """One test batch's scores on the CPU, by their metrics' names."""

    metric_inputs: Scores  # [input of the metric, sample]
    users: Scores  # [sample, user]
    baseline: Scores  # [sample]


class ScoredModule(TrainedModule):
    """The metrics of a task.

    Attributes:
        quantities: Declares each metric that the task's ``scores`` may give, by its name.
        monitor: The metric that chooses the best checkpoint and ranks runs; by default, the first
            one. Once the task has met a recording, it is ``recorded_monitor``.
        test_scores: After a test, each sample's scores ``[sample]`` by their metrics' keys.
        test_groups: After a test, the labels ``[sample]`` of samples that are alike, if any are.
        user_scores: After a test, any that ``scores_of_users`` gives, ``[sample, user]``.
        baseline: After a test, the score of a method that learns nothing, if the task has one.
        baseline_method: That method, in words.
    """

    quantities: dict[str, Quantity] = {}  # noqa: RUF012 (replaced, and never changed)
    monitor: str = ""
    recorded_monitor: str = ""
    monitor_mode: Literal["min", "max"] = "min"
    baseline_method: str = ""

    def __init__(self, policy: nn.Module, optimizer: str | None) -> None:
        super().__init__(policy, optimizer)
        if not self.quantities:
            raise InputError(f"{type(self).__name__} must declare its metrics in quantities.")
        self.metrics = nn.ModuleDict()
        self._declare({}, self.monitor or f"val/{next(iter(self.quantities))}")
        self.test_scores: Scores = {}
        self.test_groups: Tensor | None = None
        self.user_scores: Scores = {}
        self.baseline: Baseline | None = None
        self._scored: set[str] = set()  # The metrics that the present epoch has updated.
        self._tested: list[_TestedBatch] = []

    def declared(self) -> dict[str, Quantity]:
        """Its quantities, and a plain one for any other metric that a subclass has added."""
        declared = {}
        for name in self.metrics:
            plain = Quantity(name, higher_is_better=bool(self._metric(name).higher_is_better))
            declared[name] = self.quantities.get(name, plain)
        return declared

    def problem_params(self) -> dict[str, str]:
        """What sets its problem apart. A report ranks only runs in which these are the same."""
        params = {"task_class": type(self).__name__} if has_own_forward(self) else {}
        if self.task != self.serves:
            name = self._usual_monitor.removeprefix("val/")
            params[RANKED_BY] = name if name in self.quantities else next(iter(self.quantities))
        return params

    def _declare(self, more: dict[str, Quantity], monitor: str) -> None:
        """Add these quantities, and choose the best checkpoint by that monitor."""
        self.quantities = self.quantities | more
        for name, quantity in self.quantities.items():
            if name not in self.metrics:
                self.metrics[name] = quantity.average()
        self.monitor = self._usual_monitor = monitor
        leading = self.quantities.get(monitor.removeprefix("val/"))
        if leading and "monitor_mode" not in vars(type(self)):
            self.monitor_mode = "max" if leading.higher_is_better else "min"

    def _size_for(self, data: SampledData) -> None:
        super()._size_for(data)
        if self.recorded_monitor and data.describe().is_recording(Split.VAL):
            self.monitor = self.recorded_monitor
        else:
            self.monitor = self._usual_monitor

    # Each batch

    def _add_to_metrics(self, scores: Mapping[str, Tensor | tuple[Tensor, ...]]) -> MetricInputs:
        """Update the metrics with a batch's scores, and return each score as a tuple."""
        inputs = {}
        for name, score in scores.items():
            parts = inputs[name] = (score,) if isinstance(score, Tensor) else score
            metric = self._metric(name)
            if isinstance(metric, SampleMoments) and parts[0].ndim != 1:
                raise InputError(
                    f"{type(self).__name__}.scores must give {name} for each sample, as [sample], "
                    f"but its shape is {list(parts[0].shape)}."
                )
            metric.update(*parts)
            self._scored.add(name)
        return inputs

    def _keep_test_scores(self, scores: MetricInputs, users: Scores, baseline: Scores) -> None:
        samples = {
            name: torch.stack(parts).double().cpu()
            for name, parts in scores.items()
            if is_linearised(self._metric(name))
        }
        users = {name: values.cpu() for name, values in users.items()}
        baseline = {name: values.double().cpu() for name, values in baseline.items()}
        self._tested.append(_TestedBatch(samples, users, baseline))

    def _metric(self, name: str) -> Metric:
        if name not in self.metrics:
            raise InputError(f"{type(self).__name__} scores {name}; declare it in its quantities.")
        metric = self.metrics[name]
        assert isinstance(metric, Metric)
        return metric

    # Each epoch

    def on_validation_epoch_start(self) -> None:
        """Reset the metrics here, since an interrupted epoch never reaches its end."""
        self._scored.clear()
        self._tested = []
        for name in self.metrics:
            self._metric(name).reset()

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val", {})

    def on_test_epoch_end(self) -> None:
        batches = self._batches_of_all_ranks()
        self.user_scores = _concatenated([batch.users for batch in batches], axis=0)
        self.test_scores = {}
        for name, inputs in _concatenated(
            [batch.metric_inputs for batch in batches], axis=1
        ).items():
            metric: Any = self._metric(name)
            self.test_scores[f"test/{name}"] = metric.each_sample(inputs)
        self.test_groups = self._alike_labels(max(map(len, self.test_scores.values()), default=0))
        self._compare_with_baseline(_concatenated([batch.baseline for batch in batches], axis=0))
        self._log_metrics("test", self._stderrs_of_alike_samples())

    def on_test_end(self) -> None:
        """Put a verdict beside Lightning's table of the scores, if it prints one."""
        super().on_test_end()
        if self.baseline and self.baseline.is_ahead and prints_test_scores(self.trainer):
            self.print(self.baseline.verdict)

    def _batches_of_all_ranks(self) -> list[_TestedBatch]:
        """In the order of their samples. The ranks have taken turns, batch by batch."""
        own, self._tested = self._tested, []
        ranks = [own] * self.trainer.world_size
        if len(ranks) > 1:
            torch.distributed.all_gather_object(ranks, own)
        return [batch for turn in zip_longest(*ranks) for batch in turn if batch is not None]

    def _alike_labels(self, samples: int) -> Tensor | None:
        """Labels ``[sample]`` that dependent test samples share, or None if there are none."""
        data = self._data("test")
        if data is None or not samples:
            return None
        labels = data.describe().alike_test_samples(samples)
        return None if labels is None or len(labels.unique()) == 1 else labels

    def _stderrs_of_alike_samples(self) -> Scores:
        """Each metric's standard error, if test samples are dependent, as a track's windows are."""
        labels = self.test_groups
        if labels is None:
            return {}
        return {
            key: stderr_of_alike(scores, labels)
            for key, scores in self.test_scores.items()
            if len(scores) == len(labels)
        }

    def _compare_with_baseline(self, baseline_scores: Scores) -> None:
        self.baseline = None
        for name, scores in baseline_scores.items():
            model = self.test_scores.get(f"test/{name}")
            if model is None or model.shape != scores.shape:  # A subclass may score otherwise.
                continue
            lead = scores - model if self.declared()[name].higher_is_better else model - scores
            labels = self._alike_labels(len(scores))
            self.baseline = Baseline.of(self.baseline_method, name, scores, lead, labels)
            self.log(self.baseline.key, self.baseline.value)
            self.log(f"{self.baseline.key}_stderr", self.baseline.stderr)

    def _log_metrics(self, stage: str, own_stderrs: Scores) -> None:
        # The first rank always has a batch, and all must sum the same metrics.
        names = [name for name in self.metrics if name in self._scored]
        for name in self.trainer.strategy.broadcast(names):
            value, stderr = self._metric(name).compute()
            key = f"{stage}/{name}"
            if not (value.isfinite() or self._is_searching()):
                raise NonFiniteError(f"{key} is {float(value)}: the policy's output is not finite.")
            # The metric has summed over the ranks, so they all hold the same value already.
            self.log(key, value, prog_bar=key == self.monitor)
            self.log(f"{key}_stderr", own_stderrs.get(key, stderr))


def _concatenated(batches: list[Scores], axis: int) -> Scores:
    """Each score by its name, concatenated along ``axis`` over the batches that have it."""
    names = dict.fromkeys(name for batch in batches for name in batch)
    return {name: torch.cat([b[name] for b in batches if name in b], axis) for name in names}
