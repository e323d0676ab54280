"""3GPP TR 38.901 clustered-delay-line channels."""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.data.tr38901 import (
    MAX_PATHS,
    USERS_AT_ONCE,
    SionnaSource,
    sionna_array,
    tr38901,
    user_array,
)
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.solvers.combs import merged

Profile = Literal["A", "B", "C", "D", "E"]


class CDL(SionnaSource):
    """A CDL profile. A user's antennas are omnidirectional, and a single one is upright.

    A profile fixes its clusters' angles, so each user gets its own bearing from the base station.
    Each split's users are drawn once, and dealt out in new groups on each pass.

    Args:
        profile: A to C have no line of sight; D and E have one. Of several, each user has one.
        sector_deg: Bearings are uniform in a sector this wide.
        train_users: Users in the training pool.
        val_users: Users in the validation pool.
        test_users: Users in the test pool.
        pool_seed: Seeds the pools. It is not the training seed, so all runs share a test set.
        delay_spread_s: The profile's RMS delay spread, which shows on a wideband link.
            Of several, each user has one.
        speeds_kmh: Each user has one of these, in place of the data's speed.
        pattern: That of the base station's antennas: ``omni``, or TR 38.901's ``directional`` one.
        moves_level: Whether users move on the level, or in any direction as in Sionna's default.
    """

    def __init__(
        self,
        profile: Profile | list[Profile] = "C",
        sector_deg: float = 120.0,
        train_users: int = 10_000,
        val_users: int = 1000,
        test_users: int = 4000,
        pool_seed: int = 0,
        delay_spread_s: float | list[float] = 100e-9,
        speeds_kmh: list[float] | None = None,
        pattern: Literal["omni", "directional"] = "omni",
        moves_level: bool = True,
    ) -> None:
        super().__init__(train_users, val_users, test_users, pool_seed)
        check_range("sector_deg", sector_deg, 0, 360)
        for name, values in (("delay_spread_s", delay_spread_s), ("speeds_kmh", speeds_kmh or 0)):
            for value in np.ravel(values).tolist():
                check_range(name, value, 0, 1e-3 if name.endswith("_s") else math.inf)
        if not (np.size(profile) and np.size(delay_spread_s)):
            raise InputError("CDL needs at least one profile and one delay spread.")
        self.profile, self.sector_deg, self.delay_spread_s = profile, sector_deg, delay_spread_s
        self.speeds_kmh, self.pattern, self.moves_level = speeds_kmh, pattern, moves_level

    def simulate(self, setting: Setting, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        bearing = math.radians(self.sector_deg) * (random.random(USERS_AT_ONCE) - 0.5)
        heading = 2 * math.pi * random.random(USERS_AT_ONCE)
        # The users go through all the combinations in turn.
        choices = [
            np.ravel(x)
            for x in (self.profile, self.delay_spread_s, self.speeds_kmh or setting.speed_kmh)
        ]
        counts = [len(each) for each in choices]
        turns = np.unravel_index(np.arange(USERS_AT_ONCE) % math.prod(counts), counts)
        spreads, speeds = choices[1][turns[1]], choices[2][turns[2]]
        level = np.zeros(USERS_AT_ONCE)
        climb = level if self.moves_level else math.pi * (random.random(USERS_AT_ONCE) - 0.5)
        ways = [np.cos(heading) * np.cos(climb), np.sin(heading) * np.cos(climb), np.sin(climb)]
        velocity = speeds[:, None] / 3.6 * np.stack(ways, 1)
        orientation, parts = np.stack([bearing, level, level], 1), []
        members = [np.flatnonzero(turns[0] == number) for number in range(counts[0])]
        for profile, users in zip(choices[0], members, strict=True):
            model = tr38901().CDL(
                str(profile),
                delay_spread=float(spreads.max()),
                carrier_frequency=setting.carrier_hz,
                ut_array=user_array(setting.user_antennas, setting.carrier_hz),
                bs_array=sionna_array(
                    setting.array,
                    "omni" if self.pattern == "omni" else "38.901",
                    setting.carrier_hz,
                ),
                direction="uplink",
                bs_orientation=torch.tensor(orientation[users]),
                ut_velocity=torch.tensor(velocity[users]),
                device="cpu",
            )
            paths, delays_s = model(
                len(users), setting.subframe_numbers[-1], 1 / setting.subframe_s
            )
            absent = (MAX_PATHS - delays_s.shape[-1]) * (counts[0] > 1)
            shares = torch.tensor(spreads[users, None] / (spreads.max() or 1)).to(delays_s)
            parts.append(
                [
                    pad(paths[:, 0, :, 0], (0, 0, 0, absent)),
                    pad(delays_s[:, 0, 0] * shares, (0, absent)),
                ]
            )
        paths, delays_s = merged([*map(torch.from_numpy, members)], parts)
        return paths, delays_s
