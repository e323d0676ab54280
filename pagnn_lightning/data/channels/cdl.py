"""3GPP TR 38.901 clustered-delay-line channels."""

import math
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.data.channels.tr38901 import (
    MAX_PATHS,
    USERS_AT_ONCE,
    SionnaSource,
    sionna_array,
    tr38901,
    user_array,
)
from pagnn_lightning.errors import InputError, check_choice, check_range
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.solvers.combs import merged

Profile = Literal["A", "B", "C", "D", "E"]
Pattern = Literal["omni", "directional"]


class CDL(SionnaSource):
    """A source of 3GPP TR 38.901's clustered delay line (CDL) channels. It needs Sionna.

    A profile fixes its clusters' angles, so each user gets its own bearing from the base station. A
    user's antennas are omnidirectional, and a single one is vertical. Each split has a pool of
    users who are drawn once, and are put into new groups on each pass.

    Args:
        profile: ``A`` to ``C`` have no line of sight, and ``D`` and ``E`` have one. Given a list,
            each user has one of them.
        sector_deg: The users' bearings are uniform in a sector this wide.
        train_users: The number of users in the training pool.
        val_users: The number of users in the validation pool.
        test_users: The number of users in the test pool.
        pool_seed: Seeds the pools. It is not the training seed, so all runs share a test set.
        delay_spread_s: The profile's RMS delay spread, which shows on a wideband link. Given a
            list, each user has one of them.
        speeds_kmh: Each user has one of these speeds, in place of the data module's.
        pattern: The radiation pattern of the base station's antennas: ``omni``, or TR 38.901's
            ``directional`` one.
        moves_level: Whether users move horizontally, or in any direction as in Sionna's default.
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
        pattern: Pattern = "omni",
        moves_level: bool = True,
    ) -> None:
        super().__init__(train_users, val_users, test_users, pool_seed)
        check_choice("pattern", pattern, get_args(Pattern))
        check_range("sector_deg", sector_deg, 0, 360)
        for spread_s in np.ravel(delay_spread_s).tolist():
            check_range("delay_spread_s", spread_s, 0, 1e-3)
        for speed_kmh in np.ravel(speeds_kmh or []).tolist():
            check_range("speeds_kmh", speed_kmh, 0)
        if not (np.size(profile) and np.size(delay_spread_s)):
            raise InputError("CDL needs at least one profile and one delay spread.")
        self.profile, self.sector_deg, self.delay_spread_s = profile, sector_deg, delay_spread_s
        self.speeds_kmh, self.pattern, self.moves_level = speeds_kmh, pattern, moves_level

    def simulate(self, setting: Setting, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        orientations, directions = self._draw_placements(random)
        # The users take the combinations of profile, delay spread and speed in turn.
        profiles = np.ravel(self.profile)
        spreads_s = np.ravel(self.delay_spread_s)
        speeds_kmh = np.ravel(self.speeds_kmh or setting.speed_kmh)
        counts = len(profiles), len(spreads_s), len(speeds_kmh)
        combinations = np.arange(USERS_AT_ONCE) % math.prod(counts)
        which_profile, which_spread, which_speed = np.unravel_index(combinations, counts)
        own_spreads_s = spreads_s[which_spread]
        velocities = speeds_kmh[which_speed, None] / 3.6 * directions
        widest_s = own_spreads_s.max()
        pattern = "omni" if self.pattern == "omni" else "38.901"

        members, parts = [], []
        for number, profile in enumerate(profiles):
            users = np.flatnonzero(which_profile == number)
            model = tr38901().CDL(
                str(profile),
                delay_spread=float(widest_s),
                carrier_frequency=setting.carrier_hz,
                ut_array=user_array(setting.user_antennas, setting.carrier_hz),
                bs_array=sionna_array(setting.array, pattern, setting.carrier_hz),
                direction="uplink",
                bs_orientation=torch.tensor(orientations[users]),
                ut_velocity=torch.tensor(velocities[users]),
                device="cpu",
            )
            times = setting.subframe_numbers[-1]
            paths, delays_s = model(len(users), times, 1 / setting.subframe_s)
            # Sionna takes one delay spread, so each user's delays are scaled to its own.
            shares = torch.tensor(own_spreads_s[users, None] / (widest_s or 1)).to(delays_s)
            paths, delays_s = paths[:, 0, :, 0], delays_s[:, 0, 0] * shares
            if len(profiles) > 1:  # They differ in their counts of paths.
                absent = MAX_PATHS - delays_s.shape[-1]
                paths, delays_s = pad(paths, (0, 0, 0, absent)), pad(delays_s, (0, absent))
            members.append(torch.from_numpy(users))
            parts.append([paths, delays_s])
        paths, delays_s = merged(members, parts)  # From the profiles' order back to the users'.
        return paths, delays_s

    def _draw_placements(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The base station's orientation for each user, and each user's direction of motion.

        Both are ``[user, 3]``: Sionna's three angles in radians, and a unit vector.
        """
        bearing = math.radians(self.sector_deg) * (random.random(USERS_AT_ONCE) - 0.5)
        heading = 2 * math.pi * random.random(USERS_AT_ONCE)
        zeros = np.zeros(USERS_AT_ONCE)
        climb = zeros if self.moves_level else math.pi * (random.random(USERS_AT_ONCE) - 0.5)
        direction = np.cos(heading) * np.cos(climb), np.sin(heading) * np.cos(climb), np.sin(climb)
        return np.stack([bearing, zeros, zeros], 1), np.stack(direction, 1)
