"""3GPP TR 38.901 clustered-delay-line channels, through the optional Sionna package."""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.data.pool import Pool, PooledSource
from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.errors import InputError, check_range, import_extra
from pagnn_lightning.files.variables import MAX_WHOLE_ENTRIES
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, require_uniform
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.covariance import shrunk_covariance

USERS_AT_ONCE = 100


class CDL(PooledSource):
    """One subcarrier of a CDL profile, between omnidirectional, vertically polarised antennas.

    A profile fixes its clusters' angles, so each user gets its own bearing from the base station.
    Sionna is slow, so each split's users are drawn once, and dealt out in new groups on each pass.

    Args:
        profile: A to C have no line of sight; D and E have one.
        sector_deg: Bearings are uniform in a sector this wide.
        train_users: Users in the training pool.
        val_users: Users in the validation pool.
        test_users: Users in the test pool.
        pool_seed: Seeds the pools. It is not the training seed, so all runs share a test set.
    """

    def __init__(
        self,
        profile: Literal["A", "B", "C", "D", "E"] = "C",
        sector_deg: float = 120.0,
        train_users: int = 10_000,
        val_users: int = 1000,
        test_users: int = 4000,
        pool_seed: int = 0,
    ) -> None:
        super().__init__()
        check_range("sector_deg", sector_deg, 0, 360)
        check_range("pool_seed", pool_seed, 0)
        self.profile, self.sector_deg, self.pool_seed = profile, sector_deg, pool_seed
        self.sizes = {Split.TRAIN: train_users, Split.VAL: val_users, Split.TEST: test_users}
        self._setting: Setting | None = None

    def check(self, setting: Setting) -> None:
        require_uniform(setting.array, "CDL")
        most = MAX_WHOLE_ENTRIES // (setting.array.antennas * setting.subframe_numbers[-1])
        for split, size in self.sizes.items():
            check_range(f"{split.name.lower()}_users", size, setting.users, most)
        first = self._setting = self._setting or setting
        if frame_of(setting) != frame_of(first):
            raise InputError(
                "A CDL pool has one array, frame and speed, so they can't have ranges."
            )

    def available(self, split: Split, setting: Setting) -> int:
        return self.sizes[split] // setting.users

    def pool_key(self, setting: Setting) -> object:
        return frame_of(setting)

    def make_pool(self, split: Split, setting: Setting) -> Pool:
        size = self.sizes[split]
        with torch.random.fork_rng():  # Sionna seeds the global generator too.
            parts = [
                self._users(setting, np.random.default_rng([self.pool_seed, split, part]))
                for part in range(math.ceil(size / USERS_AT_ONCE))
            ]
        users = torch.cat(parts)[:size]
        return Pool(users * power(users).mean().rsqrt(), np.arange(size))

    def covariance(self, array: AntennaArray) -> Tensor:
        assert self._setting is not None
        return shrunk_covariance(self.pool(Split.TRAIN, self._setting).users[..., 0])

    def _users(self, setting: Setting, random: np.random.Generator) -> Tensor:
        """``[user, antenna, time]``."""
        import_extra("sionna.phy", "cdl").config.seed = int(random.integers(2**32))
        tr38901 = import_extra("sionna.phy.channel.tr38901", "cdl")

        def antennas(array: UniformArray) -> object:
            spacing = array.spacing_wavelengths
            shape = (array.rows, array.columns)
            return tr38901.AntennaArray(
                *shape, "single", "V", "omni", setting.carrier_hz, spacing, spacing, device="cpu"
            )

        array = require_uniform(setting.array, "CDL")
        bearing = math.radians(self.sector_deg) * (random.random(USERS_AT_ONCE) - 0.5)
        heading = 2 * math.pi * random.random(USERS_AT_ONCE)
        level = np.zeros(USERS_AT_ONCE)
        velocity = setting.speed_kmh / 3.6 * np.stack([np.cos(heading), np.sin(heading), level], 1)
        model = tr38901.CDL(
            self.profile,
            delay_spread=100e-9,  # Delays don't show on a single subcarrier.
            carrier_frequency=setting.carrier_hz,
            ut_array=antennas(UniformArray(1)),
            bs_array=antennas(array),
            direction="uplink",
            bs_orientation=torch.tensor(np.stack([bearing, level, level], 1)),
            ut_velocity=torch.tensor(velocity),
            device="cpu",
        )
        paths, _ = model(USERS_AT_ONCE, setting.subframe_numbers[-1], 1 / setting.subframe_s)
        channel = paths[:, 0, :, 0, 0].sum(2)
        # Sionna numbers the antennas column by column, from the top.
        by_row = channel.unflatten(1, (array.columns, array.rows)).transpose(1, 2).flip(1)
        return by_row.flatten(1, 2).to(torch.complex64)


def frame_of(setting: Setting) -> object:
    """All of a setting that a user's channel depends on."""
    return setting.array, tuple(setting.times_s.tolist()), setting.speed_kmh, setting.carrier_hz
