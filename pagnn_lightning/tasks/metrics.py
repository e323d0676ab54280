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


class Mean(SampleMoments):
    """A mean and its standard error."""

    def __init__(self) -> None:
        super().__init__(quantities=1)

    def compute(self) -> tuple[Tensor, Tensor]:
        mean, covariance = self.moments()
        return mean[0], covariance[0, 0].clamp(min=0).sqrt()


class RatioDb(SampleMoments):
    """The ratio of two means in dB, and its standard error by the delta method."""

    def __init__(self) -> None:
        super().__init__(quantities=2)

    def compute(self) -> tuple[Tensor, Tensor]:
        mean, covariance = self.moments()
        slope = torch.stack([1 / mean[0], -1 / mean[1]]) * 10 / math.log(10)
        return 10 * (mean[0] / mean[1]).log10(), (slope @ covariance @ slope).clamp(min=0).sqrt()
