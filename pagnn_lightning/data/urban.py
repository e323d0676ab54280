"""3GPP TR 38.901 urban cells."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.data.setting import Setting, Split
from pagnn_lightning.data.tr38901 import (
    MAX_PATHS,
    USERS_AT_ONCE,
    SionnaSource,
    sionna_array,
    tr38901,
)
from pagnn_lightning.errors import InputError, import_extra
from pagnn_lightning.policies.base import Truth
from pagnn_lightning.radio.arrays import UniformArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import power


class Urban(SionnaSource):
    """Outdoor users in one sector, each with one vertical antenna and scaled to a power of 1.

    The base station has TR 38.901's directional element. Each split's users are drawn once, and
    dealt out in new groups on each pass.

    Args:
        scenario: ``UMa``, the urban macrocell, or ``UMi``, the street canyon's microcell.
        train_users: Users in the training pool.
        val_users: Users in the validation pool.
        test_users: Users in the test pool.
        pool_seed: Seeds the pools. It is not the training seed, so all runs share a test set.
    """

    def __init__(
        self,
        scenario: Literal["UMa", "UMi"] = "UMa",
        train_users: int = 6000,
        val_users: int = 500,
        test_users: int = 2000,
        pool_seed: int = 0,
    ) -> None:
        super().__init__(train_users, val_users, test_users, pool_seed)
        if scenario not in ("UMa", "UMi"):
            raise InputError(f"scenario must be UMa or UMi, but is {scenario}.")
        self.scenario = scenario

    def draw(self, draws: Draws, split: Split, setting: Setting) -> Truth:
        channel = super().draw(draws, split, setting).channel
        within_a_user = [Axis.ANTENNA, *range(Axis.SUBFRAME, channel.ndim)]
        return Truth(channel * power(channel).mean(within_a_user, keepdim=True).rsqrt())

    def simulate(self, setting: Setting, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        model = getattr(tr38901(), self.scenario)(
            setting.carrier_hz,
            o2i_model="low",
            ut_array=sionna_array(UniformArray(1), "omni", setting.carrier_hz),
            bs_array=sionna_array(setting.array, "38.901", setting.carrier_hz),
            direction="uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            device="cpu",
        )
        speed = setting.speed_kmh / 3.6
        topology = import_extra("sionna.phy.channel", "cdl").gen_single_sector_topology(
            USERS_AT_ONCE,
            1,
            self.scenario.lower(),
            indoor_probability=0.0,
            min_ut_velocity=speed,
            max_ut_velocity=speed,
            device="cpu",
        )
        places, mast, _, *others = topology
        model.set_topology(places, mast, torch.zeros_like(places), *others)  # Users are upright.
        paths, delays_s = model(setting.subframe_numbers[-1], 1 / setting.subframe_s)
        paths, delays_s = paths[:, 0, :, 0, 0], delays_s[:, 0, 0]
        paths = paths * power(paths).sum(2, keepdim=True).mean((1, 3), keepdim=True).rsqrt()
        absent = MAX_PATHS - delays_s.shape[1]  # A drop has only as many as its users need.
        return pad(paths, (0, 0, 0, absent)), pad(delays_s, (0, absent))
