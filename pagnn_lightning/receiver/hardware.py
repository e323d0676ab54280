"""The faults of the base station's receiver: finding them, and taking them out for the model."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, phasor
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.statistics import ports, tones
from pagnn_lightning.receiver.statistics.calibration import port_responses
from pagnn_lightning.receiver.statistics.users import (
    each_user,
    from_users,
    latest_arrived,
    some_users,
    soundings_to_test,
)

TESTED_SOUNDINGS = 2  # The latest, at most.
LISTED = 8  # A longer list of ports or subcarriers is cut short in a message.
PORT_NOISE_CURE = "the model is told their mean, and an estimate relies more on the quiet ports"
_SPOILERS = {
    "interpolated_subcarriers": (
        tones.interpolated,
        "their noise is not white, so they are filled in anew from the measured ones",
    ),
    "spurs": (tones.spurs, "those subcarriers are filled in from the others"),
}


@dataclass(frozen=True)
class Hardware:
    """What is wrong with the ports and the subcarriers, for all samples alike. None is nothing.

    Attributes:
        grid: The shape of a uniform panel, if dead ports are to be filled in from it.
        is_in_fft_order: Whether the upper half of the band comes first. The other attributes count
            the subcarriers in the order of their frequencies.
        dead: Whether each port is, ``[port]``.
        spoiled: Whether each subcarrier has a spur, or was never measured: ``[subcarrier]``.
        calibration: The factors that undo the ports' responses, ``[port, subcarrier or 1]``.
        port_noise: Each port's noise amplitude over the root mean square of all, ``[port]``.
        filtered_noise: The noise power at the paths' delays, if it is not white.
    """

    grid: Grid | None = None
    is_in_fft_order: bool = False
    dead: Tensor | None = None
    spoiled: Tensor | None = None
    calibration: Tensor | None = None
    port_noise: Tensor | None = None
    filtered_noise: float | None = None

    @property
    def changes_srs(self) -> bool:
        return any(part is not None for part in (self.dead, self.spoiled, self.calibration))

    def in_order(self, values: Tensor) -> Tensor:
        """``[..., subcarrier]`` in the order of the frequencies."""
        return torch.fft.fftshift(values, -1) if self.is_in_fft_order else values

    def as_given(self, values: Tensor) -> Tensor:
        """The inverse of :meth:`in_order`."""
        return torch.fft.ifftshift(values, -1) if self.is_in_fft_order else values

    def removed(self, srs: Tensor, fills_ports: bool = True) -> Tensor:
        """The SRS as sound hardware would give it, but zero where it is spoiled."""
        srs = self.in_order(srs)
        if not self.changes_srs:
            return srs
        users = each_user(srs)
        if self.spoiled is not None:
            users = users * ~self.spoiled
        if self.calibration is not None:
            users = users * self.calibration[:, None]
        if self.dead is not None:
            users = users * ~self.dead[:, None, None]
            if self.grid and fills_ports:
                users = ports.filled_in(users, self.dead, self.grid)
        return from_users(users, srs)

    def noise_amplitudes(self) -> Tensor:
        """``port_noise`` as :meth:`removed` leaves it, to broadcast against SRS with five axes."""
        if self.port_noise is None:
            return torch.ones(1, 1, 1, 1)
        amplitudes = self.port_noise
        if self.calibration is not None:
            amplitudes = amplitudes * self.calibration.abs().mean(1)
        return (amplitudes / amplitudes.square().mean().sqrt())[:, None, None, None]

    def whitened(self, srs: Tensor) -> Tensor:
        """SRS that :meth:`removed` has given, with the same noise power on all the ports."""
        return srs if self.port_noise is None else srs / self.noise_amplitudes()

    def responses(self) -> Tensor:
        """Each port's, to multiply a channel with five axes by."""
        factors = torch.ones(1, 1) if self.calibration is None else 1 / self.calibration
        factors = factors if self.dead is None else factors * ~self.dead[:, None]
        return factors[:, None, None]

    def precoding_factors(self) -> Tensor:
        """Likewise for a precoder, so that each user receives the same."""
        responses = self.responses()
        return (1 / responses.conj()).where(responses != 0, 0)


def find_hardware(
    subsample: Tensor, array: AntennaArray, notes: Notes, distinct_users: float = math.inf
) -> Hardware:
    """Each fault is looked for once those before it are taken out.

    Where subcarriers count as samples, only ``distinct_users`` of the users have their own paths.
    """
    users = each_user(subsample)
    if not users.numel():
        return Hardware()
    srs = some_users(latest_arrived(users, soundings_to_test(users, TESTED_SOUNDINGS)))
    if not len(srs):
        return Hardware()
    if distinct_users < subsample.shape[Axis.SAMPLE] * subsample.shape[Axis.USER]:
        srs = srs[: max(1, int(distinct_users) // 2)]
    unit = torch.view_as_real(srs).abs().amax()
    srs = srs * (1 / unit)
    grid = array.panel.grid if isinstance(array.panel, UniformArray) else None
    has_band = srs.shape[-1] >= thresholds.MIN_TONES

    found, dead = Hardware(grid), ports.dead_ports(some_users(users), grid)
    if dead.any():
        if has_band and dead.float().mean() > thresholds.MAX_FILLED_SHARE:
            grid = None  # A band does without the geometry.
        found, srs = Hardware(grid, dead=dead), srs * ~dead[:, None, None]
        notes.found("dead_ports", _numbers(dead), "they are left out, and get no power")
    if has_band:
        found, srs = _with_faults_of_tones(found, srs, dead, notes)

    port_noise, of_live = None, ports.noise_amplitudes(_live(srs, dead))
    factors = _calibration(srs, dead, grid)
    if of_live is not None:
        port_noise = torch.ones(len(dead), dtype=torch.float64).masked_scatter(~dead, of_live)
        span_db = 20 * math.log10(port_noise.max() / port_noise.min())
        notes.found("unequal_port_noise", f"over {span_db:.1f} dB", PORT_NOISE_CURE)
    if factors is not None:
        srs, live = srs * factors[:, None], factors[~dead]
        degrees, gain_db = _rms(live.angle().rad2deg()), _rms(20 * live.abs().log10())
        sizes = f"{degrees:.0f}° and {gain_db:.1f} dB"
        notes.found("calibration_errors", sizes, "those root mean squares are taken out")
    found = replace(found, calibration=factors, port_noise=port_noise)

    filtered = tones.filtered_noise(_live(srs, dead)) if has_band else None
    if filtered is not None:
        found = replace(found, filtered_noise=filtered * float(unit) ** 2)
        notes.found("filtered_noise", "not white", "its power is read next to the paths")
    return found


def _with_faults_of_tones(
    found: Hardware, srs: Tensor, dead: Tensor, notes: Notes
) -> tuple[Hardware, Tensor]:
    """Also returns the SRS without them."""
    if tones.is_in_fft_order(_live(srs, dead)):
        found = replace(found, is_in_fft_order=True)
        srs = found.in_order(srs)
        cure = "the model sees them in the order of their frequencies, and the answer has yours"
        notes.found("subcarriers_out_of_order", "FFT order", cure)
    for name, (find, cure) in _SPOILERS.items():
        spoiled = find(_live(srs, dead))
        if spoiled.any():
            notes.found(name, _numbers(found.as_given(spoiled)), cure)
            spoiled = spoiled if found.spoiled is None else spoiled | found.spoiled
            found, srs = replace(found, spoiled=spoiled), srs * ~spoiled
    return found, srs


def _calibration(srs: Tensor, dead: Tensor, grid: Grid | None) -> Tensor | None:
    """The factors ``[port, subcarrier]`` that undo the ports' delays, gains and phases, if any."""
    delays, factors = ports.port_delays(_live(srs, dead).to(torch.complex64)), None
    if delays is not None:
        across = torch.arange(srs.shape[-1]) - (srs.shape[-1] - 1) / 2
        factors = torch.ones(len(dead), len(across), dtype=torch.complex128)
        factors[~dead] = phasor(-2 * math.pi * delays[:, None] * across)
        srs = srs * factors[:, None]
    if not grid:
        return factors
    responses = port_responses(ports.filled_in(srs, dead, grid) if dead.any() else srs, grid)
    if responses is None:
        return factors
    return responses if factors is None else factors * responses


def _live(srs: Tensor, dead: Tensor) -> Tensor:
    return srs[:, ~dead] if dead.any() else srs


def _numbers(chosen: Tensor) -> str:
    numbers = [str(number) for number in chosen.nonzero()[:, 0].tolist()]
    if len(numbers) > LISTED:
        numbers = [*numbers[: LISTED - 2], "…", numbers[-1]]
    return ", ".join(numbers)


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
