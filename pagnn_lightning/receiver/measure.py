"""One pass over the input, which gathers its power and a subsample. Nothing is decided here."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import summed_power
from pagnn_lightning.receiver.read import Chunk

SUBSAMPLE_ENTRIES, SUBSAMPLE_USERS = 2**20, 4096
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio spreads numbers evenly.
_NO_SAMPLES = Chunk(np.empty(0, np.int64), torch.empty(0, 1, 1, 1, 1, dtype=torch.cdouble))


@dataclass(frozen=True)
class Survey:
    """What the pass has gathered. Only entries on sounded subcarriers count.

    Attributes:
        energy: The sum of all powers, with each sample's gain in a table of noise divided out.
        entries: Their count.
        subsample: Active samples from all over the input, whatever order it is read in.
    """

    energy: float = 0.0
    entries: int = 0
    subsample: Chunk = _NO_SAMPLES

    @property
    def power(self) -> float:
        return self.energy / max(self.entries, 1)


@torch.inference_mode()
def measure(blocks: Iterable[Chunk], noise_power: float | np.ndarray | None = None) -> Survey:
    """Go through the input once. ``noise_power`` is the user's, and may be ``[sample, user]``."""
    survey, table = Survey(), noise_power if isinstance(noise_power, np.ndarray) else None
    mean = 0.0 if table is None else table_mean(table)
    for block in blocks:
        if not len(block.samples):
            continue
        of_tones = summed_power(block.srs, Axis.ANTENNA)
        energies = of_tones.flatten(1).sum(1).numpy()
        if table is not None:
            energies = energies / sample_gains(table[block.samples], mean) ** 2
        entries = int(block.srs.any(Axis.ANTENNA).sum()) * block.srs.shape[Axis.ANTENNA]
        survey = replace(
            survey,
            energy=survey.energy + float(energies.sum()),
            entries=survey.entries + entries,
            subsample=_with_block(survey.subsample, block),
        )
    check_range("The input's power", survey.energy)
    return survey


def table_mean(table: np.ndarray) -> float:
    """That of the noise powers, without the silent users' zeros."""
    return float(table[table > 0].mean())


def user_gains(powers: np.ndarray, mean: float, srs: Tensor) -> Tensor:
    """Each user's noise amplitude over the mean one, with the axes of the SRS."""
    if (powers == 0).any() and srs.any((1, 3, 4)).numpy()[powers == 0].any():
        raise InputError("Among several noise powers, only an all-zero user's may be 0.")
    gains = torch.from_numpy(np.sqrt(_without_zeros(powers) / mean))
    return gains[:, None, :, None, None]


def sample_gains(powers: np.ndarray, mean: float) -> np.ndarray:
    """Each sample's noise amplitude over the mean one, from noise powers ``[sample, user]``."""
    return np.sqrt(_without_zeros(powers).mean(1) / mean)


def _with_block(subsample: Chunk, block: Chunk) -> Chunk:
    samples, srs = block.samples, block.srs
    room = min(SUBSAMPLE_ENTRIES // srs[0].numel(), SUBSAMPLE_USERS // srs.shape[Axis.USER])
    room = max(room, 1)
    enters = srs.flatten(1).any(1).numpy()
    if len(subsample.samples) == room:
        enters &= _ranks(samples) < _ranks(subsample.samples[-1:])
    if not enters.any():
        return subsample
    numbers = np.concatenate([subsample.samples, samples[enters]])
    values = srs if enters.all() else srs[enters]
    if len(subsample.samples):
        values = torch.cat([subsample.srs, values])
    kept = np.argsort(_ranks(numbers))[:room]
    return Chunk(numbers[kept], values.index_select(0, torch.from_numpy(kept)))


def _ranks(samples: np.ndarray) -> np.ndarray:
    """A scrambled order of the samples. The subsample holds those that come first in it."""
    return samples.astype(np.uint64) * _SCRAMBLER


def _without_zeros(powers: np.ndarray) -> np.ndarray:
    """A silent user's zero becomes its sample's mean, which leaves that as it is."""
    mean = powers.sum(1, keepdims=True) / (powers > 0).sum(1, keepdims=True).clip(min=1)
    return np.where(powers > 0, powers, np.where(mean > 0, mean, 1))
