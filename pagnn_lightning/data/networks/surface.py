"""Samples of a link with a reconfigurable surface."""

import math
from typing import Any

from pagnn_lightning.data.channels.links import takes_link
from pagnn_lightning.data.channels.pilots import PilotPhase
from pagnn_lightning.data.channels.sounding import ChannelBatch
from pagnn_lightning.data.networks.base import NetworkData, snr_db_of
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.observation import Observation, Truth
from pagnn_lightning.radio.arrays import UniformArray
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.operator import Operator
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.radio.surface import Surface, SurfacePatterns


class SurfaceData(NetworkData):
    """The data module of precoding with a reconfigurable intelligent surface (RIS).

    A user's channel is a sum of paths: one over each element, times that element's phase, and then
    the direct one. The truth is those paths, complex ``[sample, path, user, antenna]``, and the
    observation's SRS is their LMMSE estimate. Both are in units in which a user's noise power and
    the transmit power are 1. Nothing moves. The defaults are those of Jiang, Cheng and Yu (arXiv
    2009.14404).

    Args:
        surface: The geometry and the links.
        antennas: The number of the base station's antennas.
        users: The number of users, K.
        sounding: The pilots and the surface's patterns. With None it is ``SurfacePatterns()``.
        phase_bits: The resolution of the elements' phases in bits, or None for any phase.
        uplink_power_dbm: The transmit power of each user.
        uplink_noise_dbm: The noise power at an antenna of the base station.
        downlink_power_dbm: The base station's transmit power, for all users together.
        downlink_noise_dbm: The noise power at a user.
        user_weights: One weight for each user, which multiplies its term of the objective.
        **kwargs: The arguments of :class:`SampledData`, such as ``batch_size``.
    """

    link = "surface"

    @takes_link
    def __init__(
        self,
        *,
        surface: Surface = Surface(),  # noqa: B008 (immutable)
        antennas: int = 8,
        users: int = 3,
        sounding: SurfacePatterns | None = None,
        phase_bits: int | None = None,
        uplink_power_dbm: float = 15.0,
        uplink_noise_dbm: float = -100.0,
        downlink_power_dbm: float = 20.0,
        downlink_noise_dbm: float = -85.0,
        user_weights: list[float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not isinstance(sounding, SurfacePatterns | None):
            raise InputError(f"A surface's sounding is SurfacePatterns, not {sounding!r:.60}.")
        self.surface = surface
        self.setting = Setting(
            UniformArray(antennas),
            users,
            user_weights=tuple(map(float, user_weights or ())),
            sounding=sounding or SurfacePatterns(),
            phase_bits=phase_bits,
        )
        self._downlink_snr_db = snr_db_of("downlink", downlink_power_dbm, downlink_noise_dbm)
        uplink_snr_db = snr_db_of("uplink", uplink_power_dbm, uplink_noise_dbm)
        # A frame has one symbol for each user, and all of them add up in each user's pilot.
        self._noise_power = 10 ** ((self._downlink_snr_db - uplink_snr_db) / 10) / users
        self.operator = self._operator()

    def _operator(self) -> Operator:
        setting = self.setting
        mean, covariance = self.surface.statistics(setting.array.antennas, self._downlink_snr_db)
        matrix = setting.sounding.fixed_pilots(setting, covariance)
        return Operator.of(matrix, covariance, self._noise_power, mean.to(matrix.dtype))

    def draw(self, draws: Draws, split: Split) -> ChannelBatch:
        setting, surface = self.setting, self.surface
        antennas, users = setting.array.antennas, setting.users
        places = surface.draw_places(draws, users)
        paths = surface.draw_paths(draws, places, antennas, self._downlink_snr_db)
        noise = draws.complex_normal(self.operator.pilots, users, antennas)
        pilot_phase = PilotPhase(paths, math.sqrt(self._noise_power) * noise, setting)
        unheard = Observation(
            paths,
            self._noise_power,
            surface.array,
            downlink_noise_power=1.0,
            user_weights=setting.weights_of_ports(),
            phase_bits=setting.phase_bits,
            has_surface=True,
        )
        observation = pilot_phase.heard(unheard, self.operator)
        return ChannelBatch(observation, Truth(paths), pilot_phase=pilot_phase)
