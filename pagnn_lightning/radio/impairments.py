"""What real hardware does to SRS, for the simulator. ``inference/`` measures the same things."""

import math
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.devices import take, upload
from pagnn_lightning.radio.draws import Draws

_OF_A_BAND = ("timing_jump_s", "port_delay_s", "spurs", "interpolated_comb")
_SHARES = ("jump_chance", "missed_chance", "user_share")


@dataclass(frozen=True)
class Impairments:
    """Each offset and error is uniform within plus and minus its setting.

    An estimate or a prediction is scored on the channel as the receiver has it, offsets and ports
    included. A precoder's downlink has the ports' errors, but not the users' offsets.

    Args:
        frequency_offset_hz: A carrier frequency offset (CFO) that all users share, exactly.
        phase_jump_deg: A user's phase offset.
        power_jump_db: Its gain offset, as from power control.
        timing_jump_s: Its delay offset, as from the timing advance.
        jump_chance: That its three offsets are drawn anew at a sounding. 1 is jitter.
        missed_chance: That it misses a sounding. Its first one always arrives.
        missed_leaves_noise: Whether a missed sounding holds the receiver's noise, or is zero.
        user_share: The share of the users who have each kind of jump, and who miss soundings.
        port_phase_deg: Each port's fixed phase error.
        port_gain_db: Its fixed gain error.
        port_delay_s: Its own delay.
        dead_ports: So many ports carry neither signal nor noise.
        spurs: So many subcarriers have an interfering tone.
        spur_db: Its power over the channel's.
        interpolated_comb: The receiver measures only every so many subcarriers, and fills in
            the others linearly. Its noise is then not white.
        seed: Picks the ports' errors and the spurs' places, which are the same in all samples.
    """

    frequency_offset_hz: float = 0.0
    phase_jump_deg: float = 0.0
    power_jump_db: float = 0.0
    timing_jump_s: float = 0.0
    jump_chance: float = 1.0
    missed_chance: float = 0.0
    missed_leaves_noise: bool = False
    user_share: float = 1.0
    port_phase_deg: float = 0.0
    port_gain_db: float = 0.0
    port_delay_s: float = 0.0
    dead_ports: int = 0
    spurs: int = 0
    spur_db: float = 10.0
    interpolated_comb: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        lowest = {"frequency_offset_hz": -math.inf, "spur_db": -100, "interpolated_comb": 1}
        for name, value in vars(self).items():
            check_range(name, value, lowest.get(name, 0), 1 if name in _SHARES else math.inf)

    def given(self) -> dict[str, float]:
        """Those that are not at their defaults."""
        values = {field.name: (getattr(self, field.name), field.default) for field in fields(self)}
        return {name: value for name, (value, default) in values.items() if value != default}

    def check(self, antennas: int, band: Band | None) -> None:
        """Refuse what the link can't have."""
        check_range("dead_ports", self.dead_ports, 0, antennas - 1)
        if band is None and (needs := [name for name in _OF_A_BAND if name in self.given()]):
            raise InputError(f"The impairment {needs[0]} needs --data.subcarriers.")
        if band and self.interpolated_comb > 1 and band.comb * band.hops > 1:
            raise InputError("interpolated_comb fills in every subcarrier, so set no comb or hops.")
        check_range("spurs", self.spurs, 0, band.subcarriers - 1 if band else 0)

    def at_ports(self, channel: Tensor, band: Band | None) -> Tensor:
        """``[sample, antenna, user, time, subcarrier]`` after the ports' fixed errors."""
        phase, gain, delay = torch.from_numpy(self._fixed(0).uniform(-1, 1, (3, channel.shape[1])))
        gains = 10 ** (self.port_gain_db * gain / 20) * self._is_alive(len(gain))
        response = (gains * phasor(math.radians(self.port_phase_deg) * phase))[:, None]
        response = response * band.response(self.port_delay_s * delay) if band else response
        return channel * upload(response[:, None, None], channel)

    def offsets(self, users: int, times_s: Tensor, band: Band | None, draws: Draws) -> Tensor:
        """The users' factors ``[sample, 1, user, time, subcarrier]``."""
        is_new = draws.uniform(1, users, len(times_s)) < self.jump_chance
        since = (is_new * torch.arange(len(times_s), device=is_new.device)).cummax(-1).values
        values = draws.symmetric(3, users, len(times_s)).take_along_dim(since, -1)
        phase, gain, delay = (values * (draws.uniform(3, users, 1) < self.user_share)).unbind(1)
        turn = upload(2 * math.pi * (self.frequency_offset_hz * times_s).frac(), phase)
        factors = phasor(turn + math.radians(self.phase_jump_deg) * phase)
        factors = (factors * 10 ** (self.power_jump_db * gain / 20))[..., None]
        return (factors * band.response(self.timing_jump_s * delay) if band else factors)[:, None]

    def received(self, channel: Tensor, noise: Tensor, draws: Draws) -> Tensor:
        """The SRS, from the two in the shape ``[sample, antenna, user, subframe, subcarrier]``."""
        _, antennas, users, subframes, subcarriers = channel.shape
        misses = draws.uniform(1, users, 1, 1) < self.user_share
        arrives = ~(misses & (draws.uniform(1, users, subframes, 1) < self.missed_chance))
        arrives[:, :, :, 0] = True
        if self.spurs:
            has_spur = torch.from_numpy(self._fixed(2).permutation(subcarriers) < self.spurs)
            tones = draws.complex_normal(antennas, users, subframes, 1) * 10 ** (self.spur_db / 20)
            noise = noise + tones * upload(has_spur, noise.real)
        srs = channel * arrives + (noise if self.missed_leaves_noise else noise * arrives)
        srs = srs * upload(self._is_alive(antennas)[:, None, None, None], srs.real)
        return _filled_in(srs, self.interpolated_comb)

    def _is_alive(self, antennas: int) -> Tensor:
        return torch.from_numpy(self._fixed(1).permutation(antennas) >= self.dead_ports)

    def _fixed(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])


def _filled_in(srs: Tensor, comb: int) -> Tensor:
    numbers = torch.arange(srs.shape[-1])
    before = numbers - numbers % comb
    low, high = (take(srs, -1, end) for end in (before, (before + comb).clamp(max=before[-1])))
    return low + upload(numbers % comb / comb, srs.real) * (high - low)
