"""One user's sounding, as a tracker keeps it.

A tracker does dozens of small sums for each user and sounding, on the CPU. They are NumPy's, since
each of PyTorch's would take several times as long to start as to run.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class UserSounding:
    """A sounding that is missed covers no subcarrier.

    Attributes:
        srs: Complex64 ``[port, subcarrier]``.
        mask: The subcarriers that it covers.
        tones: How many those are.
        power: The mean over them.
    """

    srs: np.ndarray
    mask: np.ndarray
    tones: int
    power: float

    @classmethod
    def of(cls, srs: np.ndarray) -> "UserSounding":
        mask = srs[0] != 0
        if not mask.all():  # The first port may be dead.
            mask = np.asarray(srs.any(0))
        tones = int(np.count_nonzero(mask))
        return cls(srs, mask, tones, energy(srs) / max(tones * len(srs), 1))

    @property
    def is_whole(self) -> bool:
        return self.tones == len(self.mask)

    @property
    def entries(self) -> int:
        return self.tones * len(self.srs)

    def is_like(self, other: "UserSounding") -> bool:
        """Whether both cover the same subcarriers."""
        return self.tones == other.tones and (self.is_whole or all(self.mask == other.mask))

    def covered(self, values: np.ndarray) -> np.ndarray:
        """``[..., subcarrier]``, with zeros where this sounding has none."""
        return values if self.is_whole else values * self.mask

    def power_of(self, values: np.ndarray) -> float:
        """The mean power of ``[port, subcarrier]`` over the subcarriers that are covered."""
        return energy(self.covered(values)) / self.entries

    def error_products(self, guesses: np.ndarray) -> np.ndarray:
        """The mean of Re (y − pᵢ)·(y − pⱼ)* for each two guesses ``[guess, port, subcarrier]``."""
        errors = self.covered(self.srs - guesses).reshape(len(guesses), -1).view(np.float32)
        products: np.ndarray = np.vecdot(errors[:, None], errors).astype(float) / self.entries
        return products

    def scaled(self, gain: float) -> "UserSounding":
        """With its amplitude multiplied by that."""
        return replace(self, srs=self.srs * gain, power=self.power * gain**2)

    def turned(self, phasors: np.ndarray) -> "UserSounding":
        """Multiplied by factors ``[subcarrier]`` of size 1."""
        return replace(self, srs=self.srs * phasors)


def mean_power(soundings: Iterable[UserSounding]) -> float:
    """That of the soundings that have arrived, with their noise."""
    powers = [each.power for each in soundings if each.tones]
    return sum(powers) / max(len(powers), 1)


def energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
