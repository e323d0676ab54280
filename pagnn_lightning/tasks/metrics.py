"""Means over samples with their standard errors, summed in float64 across batches and ranks."""

import math

import torch
from torch import Tensor
from torchmetrics import Metric


class SampleMoments(Metric):
    """The mean of some per-sample quantities, and the covariance of that mean."""

    full_state_update = False
    count: Tensor
    sums: Tensor
    products: Tensor

    def __init__(self, quantities: int) -> None:
        super().__init__()
        self.add_state("count", torch.tensor(0), "sum")
        self.add_state("sums", torch.zeros(quantities, dtype=torch.float64), "sum")
        self.add_state("products", torch.zeros(quantities, quantities, dtype=torch.float64), "sum")

    def update(self, *quantities: Tensor) -> None:
        """Add one batch: a tensor ``[sample]`` for each quantity."""
        values = torch.stack(quantities).double()
        self.count += values.shape[1]
        self.sums += values.sum(1)
        self.products += values @ values.T

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = self.sums / self.count
        spread = self.products / self.count - mean.outer(mean)
        return mean, spread / (self.count - 1).clamp(min=1)

    def linearised(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The metric at these means ``[quantity]``, and its slope along each."""
        raise NotImplementedError

    def compute(self) -> tuple[Tensor, Tensor]:
        """The metric, and its standard error by the delta method."""
        mean, covariance = self.moments()
        value, slope = self.linearised(mean)
        return value, (slope @ covariance @ slope).clamp(min=0).sqrt()

    def each_sample(self, values: Tensor) -> Tensor:
        """One score for each sample, ``[sample]``, from the inputs ``[quantity, sample]``.

        The scores are the metric linearised around the mean, so their mean and standard error are
        the metric's, even for a ratio of means.
        """
        mean = values.mean(1)
        value, slope = self.linearised(mean)
        return value + slope @ (values - mean[:, None])


def is_linearised(metric: Metric) -> bool:
    """Whether it can give each sample's score. A metric with its own ``compute`` may not."""
    return type(metric).compute is SampleMoments.compute


def independent_scores(scores: Tensor, labels: Tensor) -> Tensor:
    """From ``[sample]``, one score for each label, with the same mean and its true standard error.

    The i-th of C is the mean plus dᵢ·C/n, where dᵢ sums the deviations from the mean under that
    label, and n counts the samples.
    """
    found, cluster = labels.unique(return_inverse=True)
    deviations = scores.new_zeros(len(found)).index_add(0, cluster, scores - scores.mean())
    return scores.mean() + deviations * len(found) / len(scores)


def stderr_of_alike(scores: Tensor, labels: Tensor) -> Tensor:
    """The standard error of the mean of ``[sample]``, if samples that share a label are dependent.

    It is the cluster-robust one, √(C/(C − 1)·Σ dᵢ²)/n in the terms of :func:`independent_scores`.
    With one sample for each label, that is the usual one.
    """
    independent = independent_scores(scores, labels)
    return independent.std() / math.sqrt(len(independent))


class Mean(SampleMoments):
    """A mean and its standard error."""

    def __init__(self) -> None:
        super().__init__(quantities=1)

    def linearised(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        return mean[0], torch.ones_like(mean)


class RatioDb(SampleMoments):
    """The ratio of two means in dB, and its standard error."""

    def __init__(self) -> None:
        super().__init__(quantities=2)

    def linearised(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        slope = torch.stack([1 / mean[0], -1 / mean[1]]) * 10 / math.log(10)
        return 10 * (mean[0] / mean[1]).log10(), slope
