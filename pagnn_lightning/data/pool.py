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
        users: Each user's channel, ``[user, antenna, time]``. A wideband one has a further axis
            of subcarriers, or of paths. The antennas come once for each of the user's own.
        usable: The users that may be dealt into new groups.
        together: How many consecutive users form one of the source's own samples.
        delays_s: Those paths' delays, ``[user, path]``.
    """

    users: Tensor
    usable: np.ndarray
    together: int = 1
    delays_s: Tensor | None = None

    def count(self, users: int) -> int:
        """Samples in one pass. No user is in two of them."""
        return len(self.users if self._keeps_groups(users) else self.usable) // users

    def members(self, index: int, users: int, seed: int) -> np.ndarray:
        """The users of one sample. Each pass has its own order, and so its own groups."""
        epoch, place = divmod(index, self.count(users))
        if self._keeps_groups(users):
            return shuffled(seed, epoch, self.count(users))[place] * users + np.arange(users)
        order = shuffled(seed, epoch, len(self.usable))
        return self.usable[order[place * users : (place + 1) * users]]

    def _keeps_groups(self, users: int) -> bool:
        return self.together > 1 and self.together % users == 0


class PooledSource(ChannelSource):
    """Goes through a pool again and again. Each visit is a new sample, so it has new noise."""

    def __init__(self) -> None:
        self._pools: dict[tuple[Split, object], Pool] = {}

    @abstractmethod
    def make_pool(self, split: Split, setting: Setting) -> Pool:
        """Build a split's pool. It is called once for each :meth:`pool_key`."""

    def pool_key(self, setting: Setting) -> object:
        """The part of a setting that a pool depends on."""
        return setting.array

    def pool(self, split: Split, setting: Setting) -> Pool:
        key = (split, self.pool_key(setting))
        if key not in self._pools:
            self._pools[key] = self.make_pool(split, setting)
        return self._pools[key]

    def prepare(self, split: Split, setting: Setting) -> None:
        self.pool(split, setting)

    def draw(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        pool, seed = self.pool(split, setting), draws.key[0]
        members = np.stack([pool.members(index, setting.users, seed) for index in draws.indices])
        times = [0 if self.is_static() else number - 1 for number in setting.subframe_numbers]
        channel = pool.users[torch.from_numpy(members)][:, :, :, times]
        if setting.band and pool.delays_s is not None:
            channel = channel @ setting.band.response(pool.delays_s[members])[:, :, None]
        channel = channel.unflatten(2, (setting.user_antennas, -1)).flatten(1, 2)
        return Truth(channel.transpose(1, 2).to(draws.device, non_blocking=True))
