"""Running scores of some candidate predictions, each of which is backtested on every sounding."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.optimize import nnls

MEMORY = 0.8  # The weight of the past in a running mean.
RIDGE = 1e-3  # Of each candidate's error. Candidates that are alike then share their weight.


@dataclass(frozen=True)
class RunningMean:
    """The mean of numbers or of arrays, in which the older ones count for less.

    Attributes:
        value: The mean so far, or 0 before the first.
        count: The sum of their weights, of which the last is 1.
    """

    value: Any = 0.0
    count: float = 0.0

    def after(self, value: Any, memory: float = MEMORY) -> Self:
        """The mean with one more."""
        count = memory * self.count + 1
        return type(self)(self.value + (value - self.value) / count, count)

    def aged(self, share: float) -> Self:
        """The same mean, which counts for only that share beside the next value."""
        return type(self)(self.value, self.count * share)

    def scaled(self, factor: float) -> Self:
        return type(self)(self.value * factor, self.count)

    def state(self) -> tuple[Any, float]:
        return np.asarray(self.value).tolist(), self.count

    @classmethod
    def of(cls, state: tuple[Any, float]) -> Self:
        value, count = state
        return cls(np.array(value) if isinstance(value, list) else value, count)


class Scores(RunningMean):
    """The running mean of Re (y − pᵢ)·(y − pⱼ)*, for the soundings y and each two guesses p."""

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of the blend with the least error. None is negative, and their sum is 1."""
        scales = np.sqrt(self.value.diagonal()) + 1e-30
        correlations = self.value / (scales[:, None] * scales) + RIDGE * np.eye(len(scales))
        # The least of wᵀEw + (c·Σw − 1)² over w ≥ 0 has the direction of the best weights.
        system = np.empty((len(scales) + 1, len(scales)))
        system[:-1], system[-1] = np.linalg.cholesky(correlations).T, scales.min() / scales
        target = np.zeros(len(system))
        target[-1] = 1
        weights: np.ndarray = nnls(system, target)[0] / scales
        return weights / weights.sum()

    @cached_property
    def error(self) -> float:
        """That blend's mean squared error, with the noise. It is infinite before any backtest."""
        if not self.count:
            return math.inf
        return max(float(self.weights @ self.value @ self.weights), 0.0)


def blend(weights: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """The weighted sum of complex64 ``[guess, port, subcarrier]``."""
    parts = guesses.reshape(len(guesses), -1).view(np.float32)
    total: np.ndarray = weights.astype(np.float32) @ parts
    return total.view(np.complex64).reshape(guesses.shape[1:])
