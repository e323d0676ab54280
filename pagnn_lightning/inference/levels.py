"""The power of a whole input, which sets the units that every policy works in."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pagnn_lightning.errors import check_positive, check_range, warn_out_of_range
from pagnn_lightning.radio.setting import MAX_SNR_DB


@dataclass(frozen=True)
class Received:
    """The mean power of an input's entries, and their count. All-zero users don't count."""

    power: float
    entries: int

    @classmethod
    def measure(cls, chunks: Iterable[np.ndarray]) -> "Received":
        """Go through complex128 chunks ``[sample, antenna, user, subframe]``."""
        energy, entries = 0.0, 0
        for chunk in chunks:
            energy += float(np.square(chunk.real).sum() + np.square(chunk.imag).sum())
            entries += int(chunk.any(axis=(1, 3)).sum()) * chunk.shape[1] * chunk.shape[3]
        check_range("The input's power", energy)
        return cls(energy / max(entries, 1), entries)


@dataclass(frozen=True)
class Levels:
    """The channel's mean power per entry and the noise's, in the input's own units."""

    channel_power: float
    noise_power: float

    @classmethod
    def from_noise_power(
        cls, received: Received, noise_power: float, channel_power: float | None
    ) -> "Levels":
        check_range("noise_power", noise_power, 0)
        if received.entries >= 50 and received.power < noise_power / 2:
            warn_out_of_range(
                f"The input's mean power, {received.power:.3g}, is below its stated noise power, "
                f"{noise_power:.3g}; give the noise power in the input's own units."
            )
        if channel_power is None:
            # The difference can't be known to better than the noise's own sampling error.
            floor = noise_power / math.sqrt(max(received.entries, 1))
            channel_power = max(received.power - noise_power, floor) or 1.0
        check_positive(channel_power=channel_power)
        return cls(channel_power, noise_power)

    @classmethod
    def from_snr(cls, received: Received, snr_db: float, channel_power: float | None) -> "Levels":
        check_range("snr_db", snr_db, -100, 200)
        snr = 10 ** (snr_db / 10)
        if channel_power is None:
            channel_power = received.power * snr / (1 + snr) or 1.0
        return cls.from_noise_power(received, channel_power / snr, channel_power)

    @property
    def snr_db(self) -> float:
        """The largest stands in for no noise at all, which the solvers can't divide by."""
        ratio = self.noise_power / self.channel_power
        return max(-MAX_SNR_DB, min(-10 * math.log10(ratio or 1e-300), MAX_SNR_DB))
