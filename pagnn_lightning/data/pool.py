"""Sources that deal out a finite set of channels."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.sources import ChannelSource
from pagnn_lightning.data.stream import shuffled
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.draws import Draws

MAX_WINDOWS_TRIED = 64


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
        """The groups of that many users. No user is in two of them."""
        return len(self.users if self._keeps_groups(users) else self.usable) // users

    def sample(
        self, index: int, users: int, seed: int, windows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One sample's users ``[user]`` and times ``[time]``, from ``windows [window, time]``.

        A pass has each group once in each window. It has its own order, and so its own groups.
        """
        groups = self.count(users)
        epoch, place = divmod(index, groups * len(windows))
        turn, group = divmod(place, groups)
        if self._keeps_groups(users):
            members = shuffled(seed, epoch, groups)[group] * users + np.arange(users)
        else:
            order = shuffled(seed, epoch, len(self.usable))
            members = self.usable[order[group * users : (group + 1) * users]]
        if len(windows) == 1:
            return members, windows[0]
        # Each group starts at another window, so that a batch has many times.
        tried = turn + group + np.arange(min(len(windows), MAX_WINDOWS_TRIED))
        candidates = windows[shuffled(seed, epoch, len(windows))[tried % len(windows)]]
        return members, self._first_without_padding(members, candidates)

    def _first_without_padding(self, members: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """Zeros that pad a short track are no channel, so another window stands in for theirs."""
        is_padding = self._is_padding[members[:, None, None], windows]  # [user, window, time]
        return windows[is_padding.any((0, 2)).argmin()]

    @cached_property
    def _is_padding(self) -> np.ndarray:
        """``[user, time]``: where a user has no channel, though it has one at other times."""
        is_heard = self.users.any((1, *range(3, self.users.ndim))).numpy()
        return ~is_heard & is_heard.any(1, keepdims=True)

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

    def window_starts(self, split: Split, setting: Setting) -> np.ndarray:
        """The times in a pool at which a frame can begin."""
        return np.zeros(1, int)

    def picks(
        self, indices: Sequence[int], seed: int, split: Split, setting: Setting
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where samples lie in the pool: their users ``[sample, user]`` and ``[sample, time]``."""
        pool = self.pool(split, setting)
        frame = [0 if self.is_static() else number - 1 for number in setting.subframe_numbers]
        windows = np.add.outer(self.window_starts(split, setting), frame)
        samples = (pool.sample(index, setting.users, seed, windows) for index in indices)
        members, times = zip(*samples, strict=True)
        return np.stack(members), np.stack(times)

    def draw(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        pool = self.pool(split, setting)
        members, times = self.picks(draws.indices, draws.key[0], split, setting)
        # Only the frame is copied, and not the whole track. [sample, user, time, antenna] at first.
        channel = pool.users[members[:, :, None], :, times[:, None]].transpose(2, 3).contiguous()
        if setting.band and pool.delays_s is not None:
            channel = channel @ setting.band.response(pool.delays_s[members])[:, :, None]
        channel = channel.unflatten(2, (setting.user_antennas, -1)).flatten(1, 2)
        return Truth(channel.transpose(1, 2).to(draws.device, non_blocking=True))
