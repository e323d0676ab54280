"""Sources that deal out a finite set of channels."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.sources import ChannelSource
from pagnn_lightning.data.stream import shuffled
from pagnn_lightning.policies.base import Truth
from pagnn_lightning.radio.draws import Draws


@dataclass(frozen=True)
class Pool:
    """One split's channels.

    Attributes:
        users: Each user's channel in the wanted subframes, ``[user, antenna, time]``.
        samples: The users that belong together, ``[sample, user]``; or None to deal out any.
    """

    users: Tensor
    samples: np.ndarray | None = None

    def count(self, users: int) -> int:
        """Samples in one pass. Dealing out leaves no user in two of them."""
        return len(self.users) // users if self.samples is None else len(self.samples)

    def members(self, index: int, users: int, seed: int) -> np.ndarray:
        """The users of one sample. Each pass has its own order, and so its own groups."""
        epoch, place = divmod(index, self.count(users))
        if self.samples is None:
            return shuffled(seed, epoch, len(self.users))[place * users : (place + 1) * users]
        return self.samples[shuffled(seed, epoch, len(self.samples))[place]]


def sample_covariance(vectors: Tensor) -> Tensor:
    """The mean of hhᴴ over ``[vector, antenna]``, as complex128."""
    precise = vectors.to(torch.complex128)
    return precise.T @ precise.conj() / len(precise)


class PooledSource(ChannelSource):
    """Goes through a pool again and again. Each visit is a new sample, so it has new noise."""

    def __init__(self) -> None:
        self._pools: dict[object, Pool] = {}

    @abstractmethod
    def make_pool(self, split: Split, setting: Setting) -> Pool:
        """Build a split's pool. It is called once for each :meth:`pool_key`."""

    @abstractmethod
    def pool_key(self, setting: Setting) -> object:
        """The part of a setting that a pool depends on."""

    def prepare(self, split: Split, setting: Setting) -> None:
        self.pool(split, setting)

    def pool(self, split: Split, setting: Setting) -> Pool:
        key = (split, self.pool_key(setting))
        if key not in self._pools:
            self._pools[key] = self.make_pool(split, setting)
        return self._pools[key]

    def draw(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        pool, seed = self.pool(split, setting), draws.key[0]
        members = np.stack([pool.members(index, setting.users, seed) for index in draws.indices])
        return Truth(pool.users[torch.from_numpy(members)].transpose(1, 2).to(draws.device))
