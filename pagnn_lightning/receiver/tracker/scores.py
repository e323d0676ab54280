"""Running scores of one user's candidates, each of which is backtested on every sounding."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import nnls

from pagnn_lightning.receiver.thresholds import EXPLAINED_SHARE

CANDIDATES = ("model", "holding", "line", "zero")
MODEL, HOLDING, LINE, ZERO = range(len(CANDIDATES))
MEMORY = 0.8  # The weight of the past in a running mean.
RIDGE = 1e-3  # Of each candidate's error. Candidates that are alike then share their weight.


def _no_errors() -> np.ndarray:
    return np.zeros((len(CANDIDATES), len(CANDIDATES)))


@dataclass
class Changes:
    """Running means over neighbouring soundings as they came, which backtest aligning them.

    Attributes:
        whole: The power of their difference.
        aligned: The same, once their common phase step is taken out.
        bend: The power of their second difference, which is the error of a straight line.
        weight: The sum of the soundings' weights in those means.
    """

    whole: float = 0.0
    aligned: float = 0.0
    bend: float = 0.0
    weight: float = 0.0

    def add(self, whole: float, aligned: float, bend: float) -> None:
        self.weight = MEMORY * self.weight + 1
        self.whole += (whole - self.whole) / self.weight
        self.aligned += (aligned - self.aligned) / self.weight
        self.bend += (bend - self.bend) / self.weight

    def are_smooth(self, noise_power: float) -> bool:
        """Whether a straight line would beat holding without noise, as in fading but not jumps."""
        return self.bend - 6 * noise_power < self.whole - 2 * noise_power

    def are_of_phase(self, noise_power: float) -> bool:
        """Whether the phase steps cost more than the noise, and most of the change without it."""
        of_phase, of_channel = self.whole - self.aligned, self.whole - 2 * noise_power
        return of_phase > noise_power and of_channel - of_phase < EXPLAINED_SHARE * of_channel


@dataclass
class Scores:
    """Running means over the soundings y, one subframe after the guesses p.

    Attributes:
        errors: Those of Re (y − pᵢ)·(y − pⱼ)* for each two candidates.
        stated: That of the error variance which the model has stated.
        weight: The sum of the soundings' weights in those means.
    """

    errors: np.ndarray = field(default_factory=_no_errors)
    stated: float = 0.0
    weight: float = 0.0
    _blend: tuple[np.ndarray, float] | None = field(default=None, init=False, repr=False)

    def add(self, errors: np.ndarray, stated: float) -> None:
        self.weight = MEMORY * self.weight + 1
        self.errors = self.errors + (errors - self.errors) / self.weight
        self.stated += (stated - self.stated) / self.weight
        self._blend = None

    def blend(self) -> tuple[np.ndarray, float]:
        """The weights, none negative and with a sum of 1, that have the least error; and that."""
        self._blend = self._blend or self._best_blend()
        return self._blend

    def _best_blend(self) -> tuple[np.ndarray, float]:
        scales = np.sqrt(self.errors.diagonal()) + 1e-30
        correlations = self.errors / np.outer(scales, scales) + RIDGE * np.eye(len(scales))
        # The least of wᵀEw − 2·Σw over w ≥ 0 has the direction of the best weights.
        strengths, modes = np.linalg.eigh(correlations)
        roots = np.sqrt(strengths.clip(min=RIDGE))
        scaled, _ = nnls((modes * roots).T, modes.T @ (scales.min() / scales) / roots)
        weights = scaled / scales
        weights /= weights.sum()
        return weights, float(weights @ self.errors @ weights)
