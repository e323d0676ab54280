"""Samples of a cell-free network."""

import math
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.data.channels.links import takes_link
from pagnn_lightning.data.channels.sounding import ChannelBatch, draw_truth
from pagnn_lightning.data.channels.sources import ChannelSource, SalehValenzuela
from pagnn_lightning.data.networks.base import NetworkData, snr_db_of
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError, check_count, check_sizes
from pagnn_lightning.policies.observation import Observation, Truth
from pagnn_lightning.radio.arrays import RepeatedArray, UniformArray
from pagnn_lightning.radio.cell_free import Deployment, SharedPilots, Sites
from pagnn_lightning.radio.constraints import PerSitePower
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.setting import Setting

MAX_SITES = 256


class CellFreeData(NetworkData):
    """The data module of precoding in a cell-free network, whose sites serve the users together.

    Each site has a ULA and a limit on its power, and nothing moves. The antenna axis holds the
    antennas site by site. An observation's SRS is the MMSE estimate from the shared pilots, complex
    ``[sample, antenna, user, 1]``, and its ``sites`` has the large-scale gains. The true channel is
    ``[sample, antenna, user]``. Both are in units in which a user's noise power and the transmit
    power of all sites together are 1.

    Args:
        deployment: The area, the path loss and the shadowing.
        source: Gives the small-scale channel of each site and user, independently.
        sites: The number of sites.
        antennas: The number of antennas of each site.
        users: The number of users, K.
        sounding: The pilots, and which user has which. With None it is ``SharedPilots()``.
        serving_sites: Only this many of a user's strongest sites may send to it. With 1 it is a
            multi-cell network, and with None all may.
        uplink_power_dbm: The transmit power of each user.
        uplink_noise_dbm: The noise power at an antenna of a site.
        downlink_power_dbm: The transmit power of each site.
        downlink_noise_dbm: The noise power at a user.
        user_weights: One weight for each user, which multiplies its term of the objective.
        **kwargs: The arguments of :class:`SampledData`, such as ``batch_size``.
    """

    link = "sites"

    @takes_link
    def __init__(
        self,
        *,
        deployment: Deployment = Deployment(),  # noqa: B008 (immutable)
        source: ChannelSource = SalehValenzuela(),  # noqa: B008
        sites: int = 8,
        antennas: int = 8,
        users: int = 8,
        sounding: SharedPilots | None = None,
        serving_sites: int | None = None,
        uplink_power_dbm: float = 20.0,
        uplink_noise_dbm: float = -94.0,
        downlink_power_dbm: float = 20.0,
        downlink_noise_dbm: float = -94.0,
        user_weights: list[float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_count("sites", sites, 1, MAX_SITES)
        check_sizes(sites * antennas, users)
        if serving_sites is not None:
            check_count("serving_sites", serving_sites, 1, sites)
        if not isinstance(sounding, SharedPilots | None):
            raise InputError(f"A cell-free sounding is SharedPilots, not {sounding!r:.60}.")
        self.deployment, self.source, self.sounding = deployment, source, sounding or SharedPilots()
        self.sites, self.serving_sites = sites, serving_sites
        self.constraint = PerSitePower(antennas)
        self.setting = Setting(
            RepeatedArray(sites * antennas, UniformArray(antennas)),
            users,
            user_weights=tuple(map(float, user_weights or ())),
            sounding=self.sounding,
        )
        self._one_site = Setting(UniformArray(antennas), users, speed_kmh=0)
        source.check(self._one_site)
        if any(source.available(split, self._one_site) for split in Split):
            raise InputError(f"Each site needs channels of its own, which {source!r:.40} lacks.")

        # The unit of power is that of all sites together.
        site_snr_db = snr_db_of("downlink", downlink_power_dbm, downlink_noise_dbm)
        self._snr_db = site_snr_db + 10 * math.log10(sites)
        uplink_snr_db = snr_db_of("uplink", uplink_power_dbm, uplink_noise_dbm)
        self._noise_power = 10 ** ((self._snr_db - uplink_snr_db) / 10) / self.sounding.pilots

    def draw(self, draws: Draws, split: Split) -> ChannelBatch:
        array, users = self.setting.array, self.setting.users
        drop = self.deployment.draw(draws, self.sites, users)
        gains = 10 ** ((self._snr_db + drop.gains_db) / 10)
        of_each_site = [
            draw_truth(self.source, self._one_site, split, draws).channel[..., 0]
            * site_gains.sqrt()[:, None, :, None]
            for site_gains in gains.unbind(1)
        ]
        channel = torch.cat(of_each_site, 1)  # [sample, antenna, user, subframe]
        operator = self.sounding.operator(gains, self._noise_power, draws)
        noise = draws.complex_normal(array.antennas, operator.pilots, 1)
        received = operator.apply(channel) + math.sqrt(self._noise_power) * noise
        observation = Observation(
            operator.back_project(received),
            self._noise_power,
            array,
            downlink_noise_power=1.0,
            user_weights=self.setting.weights_of_ports(),
            operator=operator,
            sites=Sites(gains, operator.shares(), self._serving(gains)),
        )
        return ChannelBatch(observation, Truth(channel[..., 0]))

    def _serving(self, gains: Tensor) -> Tensor | None:
        if self.serving_sites in (None, self.sites):
            return None
        ranks = gains.argsort(1, descending=True).argsort(1)
        return ranks < self.serving_sites
