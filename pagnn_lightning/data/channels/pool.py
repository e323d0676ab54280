"""Sources that form their samples from a finite pool of users' channels."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from pagnn_lightning.data.channels.sources import BandSource
from pagnn_lightning.data.split import Split
from pagnn_lightning.data.stream import shuffled
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.setting import Setting

MAX_WINDOWS_TRIED = 64


@dataclass(frozen=True)
class Pool:
    """One split's channels.

    Attributes:
        users: Each user's channel, ``[user, antenna, time, subcarrier or path]``. The antenna
            axis has all the base station's antennas for each of the user's own in turn.
        usable: The indices of the users from which new groups may be formed.
        users_per_sample: How many consecutive users form one of the source's own samples.
        delays_s: ``[user, path]``, if the last axis is of paths.
    """

    users: Tensor
    usable: np.ndarray
    users_per_sample: int = 1
    delays_s: Tensor | None = None

    def count(self, users: int) -> int:
        """How many groups of that many users it holds, with no user in two of them."""
        candidates = self.users if self._keeps_groups(users) else self.usable
        return len(candidates) // users

    def sample(
        self, index: int, users: int, seed: int, windows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One sample's users ``[user]`` and times ``[time]``, from ``windows [window, time]``.

        An epoch has each group once in each window. It has its own order, and so its own groups.
        """
        groups = self.count(users)
        epoch, index_in_epoch = divmod(index, groups * len(windows))
        visit, group = divmod(index_in_epoch, groups)  # A group gets one visit for each window.
        if self._keeps_groups(users):
            members = shuffled(seed, epoch, groups)[group] * users + np.arange(users)
        else:
            order = shuffled(seed, epoch, len(self.usable))
            members = self.usable[order[group * users : (group + 1) * users]]
        if len(windows) == 1:
            return members, windows[0]
        # Each group starts at another window, so that a batch's samples differ in time.
        tried = visit + group + np.arange(min(len(windows), MAX_WINDOWS_TRIED))
        window_order = shuffled(seed, epoch, len(windows))
        candidates = windows[window_order[tried % len(windows)]]
        return members, self._first_without_padding(members, candidates)

    def _first_without_padding(self, members: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """The first window in which no member's track is padded with zeros, or else the first."""
        is_padding = self._is_padding[members[:, None, None], windows]  # [user, window, time]
        is_padded_window = is_padding.any((0, 2))
        return windows[is_padded_window.argmin()]

    @cached_property
    def _is_padding(self) -> np.ndarray:
        """``[user, time]``: where a user has no channel, though it has one at other times."""
        is_active = self.users.any(dim=(1, 3)).numpy()
        return ~is_active & is_active.any(1, keepdims=True)

    def _keeps_groups(self, users: int) -> bool:
        """Whether the source's own samples can be cut into groups of that many."""
        return self.users_per_sample > 1 and self.users_per_sample % users == 0


class PooledSource(BandSource):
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
        """These samples' users ``[sample, user]`` and times ``[sample, time]`` in the pool."""
        pool = self.pool(split, setting)
        frame = [0 if self.is_static() else number - 1 for number in setting.subframe_numbers]
        windows = np.add.outer(self.window_starts(split, setting), frame)
        samples = [pool.sample(index, setting.users, seed, windows) for index in indices]
        members, times = zip(*samples, strict=True)
        return np.stack(members), np.stack(times)

    def draw_band(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        pool = self.pool(split, setting)
        members, times = self.picks(draws.indices, draws.key[0], split, setting)
        # Only the frame is copied, and not the whole track.
        frames = pool.users[members[:, :, None], :, times[:, None]]
        # [sample, user, antenna, time, subcarrier or path]
        channel = frames.transpose(2, 3).contiguous()
        if pool.delays_s is not None:
            channel = channel @ setting.effective_band.response(pool.delays_s[members])[:, :, None]
        # Each user's own antennas go side by side on the user axis.
        channel = channel.unflatten(2, (setting.user_antennas, -1)).flatten(1, 2)
        channel = channel.transpose(1, 2)  # [sample, antenna, user, time, subcarrier]
        return Truth(channel.to(draws.device, non_blocking=True))
