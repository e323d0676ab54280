"""One pass over an input: its power, and an excerpt to measure the rest on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.radio.axes import BAND_AXES, Axis, arrange, fold

# Starts a pass. Each block of complex128 SRS comes after the numbers of its samples.
Blocks = Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]
EXCERPT_ENTRIES, EXCERPT_USERS = 2**20, 4096
BY_USER = (Axis.SAMPLE, Axis.USER, Axis.SUBFRAME, Axis.ANTENNA)
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio spreads numbers evenly.


@dataclass(frozen=True)
class Survey:
    """All-zero users don't count in any of it.

    Attributes:
        power: The mean power of an entry.
        entries: Their count.
        samples: The numbers of some samples from all over the input, whatever order it is read in.
        excerpt: Their SRS.
    """

    power: float
    entries: int
    samples: np.ndarray
    excerpt: np.ndarray


def survey(blocks: Blocks, gains: Callable[[np.ndarray], np.ndarray] | None = None) -> Survey:
    """Go through the input. Its power is taken after dividing by each sample's ``gains``."""
    energy, entries = 0.0, 0
    numbers, excerpt = np.empty(0, np.int64), np.empty((0, 1, 1, 1), complex)
    for samples, block in blocks():
        energies = np.square(np.abs(block)).reshape(len(block), -1).sum(1)
        energy += float((energies / gains(samples) ** 2 if gains else energies).sum())
        heard = is_heard(block)
        entries += int(heard.sum()) * block.shape[Axis.ANTENNA] * block.shape[Axis.SUBFRAME]

        users = block.shape[Axis.USER]
        room = max(1, min(EXCERPT_ENTRIES // block[0].size, EXCERPT_USERS // users))
        enters = heard.reshape(len(block), -1).any(1)
        if len(numbers) == room:
            enters &= _places(samples) < _places(numbers[-1:])
        if enters.any():
            excerpt = np.concatenate([excerpt, block[enters]]) if len(numbers) else block[enters]
            numbers = np.concatenate([numbers, samples[enters]])
            kept = np.argsort(_places(numbers))[:room]
            numbers, excerpt = numbers[kept], excerpt[kept]
    check_range("The input's power", energy)
    return Survey(energy / max(entries, 1), entries, numbers, excerpt)


def is_heard(srs: np.ndarray) -> np.ndarray:
    """False for a user whose SRS is all zero: ``[sample, 1, user, 1]``, then any subcarrier."""
    return np.asarray(srs.any((Axis.ANTENNA, Axis.SUBFRAME), keepdims=True))


def by_user(srs: np.ndarray) -> Tensor:
    """``[sample, user, subframe, antenna]``, as the measurements take it.

    Any subcarriers are joined with the antennas, and run faster.
    """
    if srs.ndim > Axis.SUBCARRIER:
        return arrange(torch.from_numpy(srs), [*BY_USER, Axis.SUBCARRIER]).flatten(-2)
    return arrange(torch.from_numpy(srs), BY_USER)


def heard_bands(srs: np.ndarray) -> Tensor:
    """``[vector, antenna, subcarrier]``, without the all-zero ones."""
    if not srs.size:
        return torch.empty(0, 1, 1, dtype=torch.complex128)
    vectors = fold(torch.from_numpy(srs), BAND_AXES)
    return vectors[vectors.flatten(1).any(1)]


def heard_users(srs: np.ndarray) -> Tensor:
    """``[user, subframe, antenna]``, through all the samples and without the all-zero ones.

    Of any subcarriers, each has as many sounded ones as the user with the fewest.
    """
    users = by_user(srs).flatten(0, 1)
    users = users[users.flatten(1).any(1)]
    if srs.ndim <= Axis.SUBCARRIER or not len(users):
        return users
    users = users.unflatten(2, (srs.shape[Axis.ANTENNA], -1))
    is_sounded = users.any((1, 2), keepdim=True)
    places = (~is_sounded).argsort(stable=True)[..., : int(is_sounded.sum(-1).min())]
    return users.take_along_dim(places, -1).flatten(2)


def _places(samples: np.ndarray) -> np.ndarray:
    """The excerpt holds the samples whose places come first."""
    return samples.astype(np.uint64) * _SCRAMBLER
