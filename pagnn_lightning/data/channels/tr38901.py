"""What the sources of 3GPP TR 38.901 channels share. They need the optional Sionna package."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.data.channels.pool import Pool, PooledSource
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError, check_range, import_extra
from pagnn_lightning.files.variables import MAX_WHOLE_ENTRIES
from pagnn_lightning.isolation import own_precision, own_random_numbers
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.solvers.covariance import shrunk_covariance

USERS_AT_ONCE = 100
MAX_PATHS = 24


class SionnaSource(PooledSource):
    """Sionna is slow, so each split's users are drawn once.

    A pool keeps their paths. On a narrowband link it keeps only their sum, as a single path.
    """

    def __init__(self, train_users: int, val_users: int, test_users: int, pool_seed: int) -> None:
        super().__init__()
        check_range("pool_seed", pool_seed, 0)
        self.pool_seed = pool_seed
        self.sizes = {Split.TRAIN: train_users, Split.VAL: val_users, Split.TEST: test_users}
        self._setting: Setting | None = None

    @abstractmethod
    def simulate(self, setting: Setting, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Gains ``[user, port, its antenna, path, time]`` and delays ``[user, path]``.

        The ports are in Sionna's order.
        """

    def check(self, setting: Setting) -> None:
        name = type(self).__name__
        require_uniform(setting.array.panel, name)
        paths = MAX_PATHS if setting.band else 1
        antenna_pairs = setting.array.antennas * setting.user_antennas
        entries_per_user = antenna_pairs * setting.subframe_numbers[-1] * paths
        max_users = MAX_WHOLE_ENTRIES // entries_per_user
        for split, size in self.sizes.items():
            check_range(f"{split.name.lower()}_users", size, setting.users, max_users)
        setting = replace(setting, has_feedback=False)
        self._setting = self._setting or setting
        if self.pool_key(setting) != self.pool_key(self._setting):
            raise InputError(
                f"A {name} pool has one array, frame and speed, so they can't have ranges."
            )

    def available(self, split: Split, setting: Setting) -> int:
        return self.sizes[split] // setting.users

    def pool_key(self, setting: Setting) -> object:
        frame = tuple(setting.times_s.tolist()), setting.speed_kmh, setting.carrier_hz
        return setting.array, setting.user_antennas, frame, setting.band is None

    def make_pool(self, split: Split, setting: Setting) -> Pool:
        size = self.sizes[split]
        tr38901()  # Import Sionna first, so that its random generators can be saved and restored.
        with own_random_numbers(), own_precision():
            parts = [
                self._simulate_users(setting, np.random.default_rng([self.pool_seed, split, part]))
                for part in range(math.ceil(size / USERS_AT_ONCE))
            ]
        users = torch.cat([gains for gains, _ in parts])[:size]
        delays_s = torch.cat([delays for _, delays in parts])[:size]
        level = self.reference_power(power(users)) * users.shape[-1]  # The paths' powers add.
        return Pool(users * level.rsqrt(), np.arange(size), delays_s=delays_s)

    def reference_power(self, powers: Tensor) -> Tensor:
        """The power that the pool is normalised by, from each entry's power ``[user, ...]``."""
        return powers.mean()

    def covariance(self, array: AntennaArray) -> Tensor:
        users = self._training_pool().users[:, : array.antennas, 0]
        paths = users.shape[-1]  # Over a wide band, their powers add.
        groups = torch.arange(len(users)).repeat_interleave(paths)
        return paths * shrunk_covariance(users.mT.flatten(0, 1), groups)

    def frequency_covariance(self, band: Band) -> Tensor:
        pool = self._training_pool()
        assert pool.delays_s is not None
        correlation = torch.zeros(band.subcarriers, dtype=torch.complex128)
        for first in range(0, len(pool.users), USERS_AT_ONCE):
            users = slice(first, first + USERS_AT_ONCE)
            waves = band.response(pool.delays_s[users].double().flatten())
            powers = power(pool.users[users, :, 0]).mean(1).flatten()
            correlation += (powers * waves[:, 0].conj()) @ waves
        return band.covariance(correlation / correlation[0].real)

    def _training_pool(self) -> Pool:
        assert self._setting is not None
        return self.pool(Split.TRAIN, self._setting)

    def _simulate_users(
        self, setting: Setting, random: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Some new users' gains ``[user, antenna, time, path]`` and delays ``[user, path]``."""
        import_extra("sionna.phy", "cdl").config.seed = int(random.integers(2**32))
        paths, delays_s = self.simulate(setting, random)
        paths = paths.transpose(1, 2).flatten(1, 2)  # [user, its antenna × port, path, time]
        if not setting.band:
            paths, delays_s = paths.sum(2, keepdim=True), torch.zeros_like(delays_s[:, :1])
        gains = paths.mT
        # Sionna numbers each polarisation's antennas column by column, from the top.
        panel = require_uniform(setting.array.panel, "Sionna")
        by_column = gains.unflatten(1, (-1, panel.columns, panel.rows))
        by_row = by_column.transpose(2, 3).flip(2)  # Row by row, from the bottom.
        return by_row.flatten(1, 3).to(torch.complex64), delays_s.float()


def tr38901() -> Any:
    """Import and return Sionna's module of TR 38.901 channels."""
    return import_extra("sionna.phy.channel.tr38901", "cdl")


def user_array(antennas: int, carrier_hz: float) -> Any:
    """A user's antennas as Sionna's array, half a wavelength apart.

    An even count comes in pairs of a vertical and a horizontal port. An odd count is all vertical.
    """
    if antennas % 2:
        places, kind = antennas, ("single", "V")
    else:
        places, kind = antennas // 2, ("dual", "VH")
    return tr38901().AntennaArray(1, places, *kind, "omni", carrier_hz, 0.5, 0.5, device="cpu")


def sionna_array(array: AntennaArray, pattern: str, carrier_hz: float) -> Any:
    """The array as Sionna's: vertically polarised, or with two polarisations at ±45°."""
    panel = require_uniform(array.panel, "Sionna")
    kind = ("dual", "cross") if array.polarizations == 2 else ("single", "V")
    return tr38901().AntennaArray(
        panel.rows, panel.columns, *kind, pattern, carrier_hz, *panel.spacings, device="cpu"
    )
