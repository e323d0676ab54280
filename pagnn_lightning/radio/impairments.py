"""What real hardware does to SRS, for the simulator. The receiver measures the same things."""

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

_WIDEBAND_FIELDS = ("timing_jump_s", "port_delay_s", "spurs", "interpolated_comb")
_PROBABILITY_FIELDS = ("jump_chance", "missed_chance", "user_share")
_PORT_ERRORS, _DEAD_PORTS, _SPUR_PLACES = range(3)  # Each has a random stream of its own.


@dataclass(frozen=True)
class Impairments:
    """The hardware impairments that a data module adds to its simulated SRS.

    Each jump and each port's error is uniform within plus and minus its argument. An estimate or a
    prediction is scored on the channel as the receiver has it, with the users' offsets and the
    ports' errors. A precoder's downlink has the ports' errors, but not the users' offsets. The
    arguments on delays, spurs and the comb need a wideband link.

    Args:
        frequency_offset_hz: A fixed carrier frequency offset (CFO) that all users share.
        phase_jump_deg: The largest phase offset of a user.
        power_jump_db: The largest gain offset of a user, as from power control.
        timing_jump_s: The largest delay offset of a user, as from the timing advance.
        jump_chance: The probability that a user's three offsets are drawn anew at a sounding. With
            1 they are a jitter.
        missed_chance: The probability that a user misses a sounding. Its first one always arrives.
        missed_leaves_noise: Whether a missed sounding holds the receiver's noise, or is zero.
        user_share: The share of the users who have each kind of jump, and who miss soundings.
        port_phase_deg: The largest fixed phase error of a port.
        port_gain_db: The largest fixed gain error of a port.
        port_delay_s: The largest fixed delay of a port.
        dead_ports: The number of ports that carry neither signal nor noise.
        spurs: The number of subcarriers that have an interfering tone.
        spur_db: The power of such a tone over that of the channel.
        interpolated_comb: The receiver measures only every so many subcarriers, and fills in the
            others linearly. Its noise is then not white.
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
            highest = 1 if name in _PROBABILITY_FIELDS else math.inf
            check_range(name, value, lowest.get(name, 0), highest)

    def given(self) -> dict[str, float]:
        """Those that are not at their defaults.

        :meta private:
        """
        defaults = {field.name: field.default for field in fields(self)}
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def check_narrowband(self) -> None:
        """Refuse what only a link with subcarriers can have.

        :meta private:
        """
        for name in _WIDEBAND_FIELDS:
            if name in self.given():
                raise InputError(f"The impairment {name} needs --data.subcarriers.")

    def check(self, antennas: int, band: Band) -> None:
        """Refuse what this array and this band can't have.

        :meta private:
        """
        check_range("dead_ports", self.dead_ports, 0, antennas - 1)
        if self.interpolated_comb > 1 and band.comb * band.hops > 1:
            raise InputError("interpolated_comb fills in every subcarrier, so set no comb or hops.")
        check_range("spurs", self.spurs, 0, band.subcarriers - 1)

    def at_ports(self, channel: Tensor, band: Band) -> Tensor:
        """``[sample, antenna, user, time, subcarrier]`` after the ports' fixed errors.

        :meta private:
        """
        antennas = channel.shape[1]
        errors = self._fixed(_PORT_ERRORS).uniform(-1, 1, (3, antennas))
        phase, gain, delay = torch.from_numpy(errors)
        gains = 10 ** (self.port_gain_db * gain / 20) * self._is_alive(antennas)
        factors = gains * phasor(math.radians(self.port_phase_deg) * phase)
        responses = factors[:, None] * band.response(self.port_delay_s * delay)
        return channel * upload(responses[:, None, None], channel)

    def offsets(self, users: int, times_s: Tensor, band: Band, draws: Draws) -> Tensor:
        """The users' factors ``[sample, 1, user, time, subcarrier]``.

        :meta private:
        """
        times = len(times_s)
        is_new = draws.uniform(1, users, times) < self.jump_chance
        # An offset keeps the value that was drawn at its latest jump.
        last_jump = torch.arange(times, device=is_new.device).where(is_new, 0).cummax(-1).values
        values = draws.symmetric(3, users, times).take_along_dim(last_jump, -1)
        has_jumps = draws.uniform(3, users, 1) < self.user_share
        phase, gain, delay = (values * has_jumps).unbind(1)  # Each [sample, user, time].

        turn = upload(2 * math.pi * (self.frequency_offset_hz * times_s).frac(), phase)
        factors = phasor(turn + math.radians(self.phase_jump_deg) * phase)
        factors = factors * 10 ** (self.power_jump_db * gain / 20)
        return (factors[..., None] * band.response(self.timing_jump_s * delay))[:, None]

    def received(self, channel: Tensor, noise: Tensor, draws: Draws) -> Tensor:
        """The SRS: channel plus noise, with missed soundings, spurs and dead ports.

        All three are ``[sample, antenna, user, subframe, subcarrier]``.

        :meta private:
        """
        _, antennas, users, subframes, subcarriers = channel.shape
        may_miss = draws.uniform(1, users, 1, 1) < self.user_share
        arrives = ~(may_miss & (draws.uniform(1, users, subframes, 1) < self.missed_chance))
        arrives[:, :, :, 0] = True
        if self.spurs:
            has_spur = torch.from_numpy(
                self._fixed(_SPUR_PLACES).permutation(subcarriers) < self.spurs
            )
            tones = draws.complex_normal(antennas, users, subframes, 1) * 10 ** (self.spur_db / 20)
            noise = noise + tones * upload(has_spur, noise.real)
        if not self.missed_leaves_noise:
            noise = noise * arrives
        srs = channel * arrives + noise
        srs = srs * upload(self._is_alive(antennas)[:, None, None, None], srs.real)
        return _filled_in(srs, self.interpolated_comb)

    def _is_alive(self, antennas: int) -> Tensor:
        return torch.from_numpy(self._fixed(_DEAD_PORTS).permutation(antennas) >= self.dead_ports)

    def _fixed(self, purpose: int) -> np.random.Generator:
        """A generator of what is the same in all samples."""
        return np.random.default_rng([self.seed, purpose])


def _filled_in(srs: Tensor, comb: int) -> Tensor:
    """The SRS with all but every so many subcarriers replaced by a linear interpolation."""
    numbers = torch.arange(srs.shape[-1])
    before = numbers - numbers % comb
    after = (before + comb).clamp(max=before[-1])
    low, high = take(srs, -1, before), take(srs, -1, after)
    return low + upload(numbers % comb / comb, srs.real) * (high - low)
