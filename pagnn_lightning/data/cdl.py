"""3GPP TR 38.901 clustered-delay-line channels."""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.data.setting import Setting
from pagnn_lightning.data.tr38901 import USERS_AT_ONCE, SionnaSource, sionna_array, tr38901
from pagnn_lightning.errors import check_range
from pagnn_lightning.radio.arrays import UniformArray


class CDL(SionnaSource):
    """A CDL profile between omnidirectional antennas. The user's is vertically polarised.

    A profile fixes its clusters' angles, so each user gets its own bearing from the base station.
    Each split's users are drawn once, and dealt out in new groups on each pass.

    Args:
        profile: A to C have no line of sight; D and E have one.
        sector_deg: Bearings are uniform in a sector this wide.
        train_users: Users in the training pool.
        val_users: Users in the validation pool.
        test_users: Users in the test pool.
        pool_seed: Seeds the pools. It is not the training seed, so all runs share a test set.
        delay_spread_s: The profile's RMS delay spread, which shows on a wideband link.
    """

    def __init__(
        self,
        profile: Literal["A", "B", "C", "D", "E"] = "C",
        sector_deg: float = 120.0,
        train_users: int = 10_000,
        val_users: int = 1000,
        test_users: int = 4000,
        pool_seed: int = 0,
        delay_spread_s: float = 100e-9,
    ) -> None:
        super().__init__(train_users, val_users, test_users, pool_seed)
        check_range("sector_deg", sector_deg, 0, 360)
        check_range("delay_spread_s", delay_spread_s, 0, 1e-3)
        self.profile, self.sector_deg, self.delay_spread_s = profile, sector_deg, delay_spread_s

    def simulate(self, setting: Setting, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        bearing = math.radians(self.sector_deg) * (random.random(USERS_AT_ONCE) - 0.5)
        heading = 2 * math.pi * random.random(USERS_AT_ONCE)
        level = np.zeros(USERS_AT_ONCE)
        velocity = setting.speed_kmh / 3.6 * np.stack([np.cos(heading), np.sin(heading), level], 1)
        model = tr38901().CDL(
            self.profile,
            delay_spread=self.delay_spread_s,
            carrier_frequency=setting.carrier_hz,
            ut_array=sionna_array(UniformArray(1), "omni", setting.carrier_hz),
            bs_array=sionna_array(setting.array, "omni", setting.carrier_hz),
            direction="uplink",
            bs_orientation=torch.tensor(np.stack([bearing, level, level], 1)),
            ut_velocity=torch.tensor(velocity),
            device="cpu",
        )
        paths, delays_s = model(USERS_AT_ONCE, setting.subframe_numbers[-1], 1 / setting.subframe_s)
        return paths[:, 0, :, 0, 0], delays_s[:, 0, 0]
