"""3GPP TR 38.901 urban cells."""

from typing import Literal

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
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError, check_range, import_extra
from pagnn_lightning.policies.observation import Truth
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.setting import WALKING_KMH, Setting


class Urban(SionnaSource):
    """A source of 3GPP TR 38.901's urban channels, for users in one sector. It needs Sionna.

    The base station has TR 38.901's directional element. Without a path loss, each user is scaled
    to a power of 1. Each split has a pool of users who are drawn once, and are put into new groups
    on each pass.

    Args:
        scenario: ``UMa``, the urban macrocell, or ``UMi``, the street canyon's microcell.
        train_users: The number of users in the training pool.
        val_users: The number of users in the validation pool.
        test_users: The number of users in the test pool.
        pool_seed: Seeds the pools. It is not the training seed, so all runs share a test set.
        indoor_share: The share of the users who are indoors, where they walk at 3 km/h.
        path_loss: Keep the path loss, the walls' loss and the shadowing. The median user then has a
            power of 1.
    """

    def __init__(
        self,
        scenario: Literal["UMa", "UMi"] = "UMa",
        train_users: int = 6000,
        val_users: int = 500,
        test_users: int = 2000,
        pool_seed: int = 0,
        indoor_share: float = 0.0,
        path_loss: bool = False,
    ) -> None:
        super().__init__(train_users, val_users, test_users, pool_seed)
        if scenario not in ("UMa", "UMi"):
            raise InputError(f"scenario must be UMa or UMi, but is {scenario}.")
        check_range("indoor_share", indoor_share, 0, 1)
        self.scenario, self.indoor_share, self.path_loss = scenario, indoor_share, path_loss

    def draw_band(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        channel = super().draw_band(draws, split, setting).channel
        if self.path_loss:
            return Truth(channel)
        within_a_user = (Axis.ANTENNA, Axis.SUBFRAME, Axis.SUBCARRIER)
        powers = power(channel).mean(within_a_user, keepdim=True)
        powers = powers.unflatten(Axis.USER, (setting.users, -1)).mean(Axis.USER + 1)
        return Truth(channel * powers.repeat_interleave(setting.user_antennas, Axis.USER).rsqrt())

    def reference_power(self, powers: Tensor) -> Tensor:
        return powers.flatten(1).mean(1).median() if self.path_loss else powers.mean()

    def simulate(self, setting: Setting, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        model = getattr(tr38901(), self.scenario)(
            setting.carrier_hz,
            o2i_model="low",
            ut_array=user_array(setting.user_antennas, setting.carrier_hz),
            bs_array=sionna_array(setting.array, "38.901", setting.carrier_hz),
            direction="uplink",
            enable_pathloss=self.path_loss,
            enable_shadow_fading=self.path_loss,
            device="cpu",
        )
        speed = setting.speed_kmh / 3.6
        topology = import_extra("sionna.phy.channel", "cdl").gen_single_sector_topology(
            USERS_AT_ONCE,
            1,
            self.scenario.lower(),
            indoor_probability=self.indoor_share,
            min_ut_velocity=speed,
            max_ut_velocity=speed,
            device="cpu",
        )
        locations, bs_location, _, bs_orientation, velocities, is_indoors = topology
        if self.indoor_share and speed:
            walking = velocities * WALKING_KMH / 3.6 / speed
            velocities = walking.where(is_indoors[..., None], velocities)
        upright = torch.zeros_like(locations)  # The orientation of each user's antennas.
        model.set_topology(locations, bs_location, upright, bs_orientation, velocities, is_indoors)
        paths, delays_s = model(setting.subframe_numbers[-1], 1 / setting.subframe_s)
        paths, delays_s = paths[:, 0, :, 0], delays_s[:, 0, 0]
        if self.path_loss:
            paths = paths * 1e6  # So that its square stays within single precision.
        else:
            own_power = power(paths).sum(3, keepdim=True).mean((1, 2, 4), keepdim=True)
            paths = paths * own_power.rsqrt()
        absent = MAX_PATHS - delays_s.shape[1]  # The count of paths varies from drop to drop.
        return pad(paths, (0, 0, 0, absent)), pad(delays_s, (0, absent))
