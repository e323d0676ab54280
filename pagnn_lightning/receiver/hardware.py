"""The faults of the base station's receiver: finding them, and taking them out for the model."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, phasor
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.statistics import ports, tones

TESTED_ENTRIES, TESTED_USERS = 2**16, 256
# Of the ports. Filling in more would hide the noise, and a band does without the geometry.
MAX_FILLED_SHARE = 0.2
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
        grid: The shape of a uniform panel.
        dead: Whether each port is, ``[port]``.
        spoiled: Whether each subcarrier has a spur, or was never measured: ``[subcarrier]``.
        calibration: The factors that undo the ports' responses, ``[port, subcarrier or 1]``.
        filtered_noise: The noise power at the paths' delays, if it is not white.
    """

    grid: Grid | None = None
    dead: Tensor | None = None
    spoiled: Tensor | None = None
    calibration: Tensor | None = None
    filtered_noise: float | None = None

    @property
    def changes_srs(self) -> bool:
        return any(part is not None for part in (self.dead, self.spoiled, self.calibration))

    @property
    def is_white(self) -> bool:
        return self.filtered_noise is None

    def removed(self, srs: Tensor, fills_ports: bool = True) -> Tensor:
        """SRS with all its ports as sound hardware would give it, but zero where it is spoiled."""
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

    def removed_from(self, chunk: Chunk) -> Chunk:
        return replace(chunk, srs=self.removed(chunk.srs))

    def responses(self) -> Tensor:
        """Each port's, to multiply a channel with all its ports by."""
        factors = 1 / self.calibration if self.calibration is not None else torch.ones(1, 1)
        factors = factors if self.dead is None else factors * ~self.dead[:, None]
        return factors[:, None, None]

    def precoding_factors(self) -> Tensor:
        """Likewise for a precoder, so that each user receives the same."""
        responses = self.responses()
        return (1 / responses.conj()).where(responses != 0, 0)


def each_user(srs: Tensor) -> Tensor:
    """``[sample × user, port, subframe, subcarrier]``."""
    return srs.transpose(1, 2).flatten(0, 1)


def from_users(users: Tensor, like: Tensor) -> Tensor:
    """The inverse of :func:`each_user`, to the samples of that SRS."""
    return users.unflatten(0, (len(like), -1)).transpose(1, 2)


def some_users(srs: Tensor, least: int = 2 * ports.MIN_USERS) -> Tensor:
    """:func:`each_user` for some active ones, few enough to be quick."""
    users = each_user(srs)
    count = min(TESTED_USERS, max(least, TESTED_ENTRIES // users[0].numel()))
    return users[users.flatten(1).any(1).nonzero()[:count, 0]]


def find_hardware(
    subsample: Tensor, array: AntennaArray, notes: Notes, distinct_users: float = math.inf
) -> Hardware:
    """Each fault is looked for once those before it are taken out.

    Where subcarriers count as samples, only ``distinct_users`` of the users have their own paths.
    """
    if not subsample[:, :, :, -2:].any():
        return Hardware()
    grid = array.panel.grid if isinstance(array.panel, UniformArray) else None
    srs = some_users(subsample[:, :, :, -2:])
    if distinct_users < subsample.shape[Axis.SAMPLE] * subsample.shape[Axis.USER]:
        srs = srs[: max(1, int(distinct_users) // 2)]
    srs = srs / (unit := torch.view_as_real(srs).abs().amax())
    found, has_band = Hardware(grid), srs.shape[-1] > 1
    if (dead := ports.dead_ports(some_users(subsample), grid)).any():
        grid = None if has_band and dead.float().mean() > MAX_FILLED_SHARE else grid
        found, srs = Hardware(grid, dead), srs * ~dead[:, None, None]
        notes.found("dead_ports", _numbers(dead), "they are left out, and get no power")
    for name, (find, cure) in _SPOILERS.items():
        if has_band and (spoiled := find(srs[:, ~dead])).any():
            notes.found(name, _numbers(spoiled), cure)
            spoiled = spoiled if found.spoiled is None else spoiled | found.spoiled
            found, srs = replace(found, spoiled=spoiled), srs * ~spoiled
    if (factors := _calibration(srs, dead, grid)) is not None:
        found, srs = replace(found, calibration=factors), srs * factors[:, None]
        live = factors[~dead]
        sizes = (
            f"{_rms(live.angle()) * 180 / math.pi:.0f}° and {_rms(20 * live.abs().log10()):.1f} dB"
        )
        notes.found("calibration_errors", sizes, "those root mean squares are taken out")
    if has_band and (noise := tones.filtered_noise(srs[:, ~dead, -1:])) is not None:
        found = replace(found, filtered_noise=noise * float(unit) ** 2)
        notes.found("filtered_noise", "not white", "its power is read next to the paths")
    return found


def _calibration(srs: Tensor, dead: Tensor, grid: Grid | None) -> Tensor | None:
    delays = torch.zeros(len(dead), dtype=torch.float64)
    delays[~dead] = ports.port_delays(srs[:, ~dead].to(torch.complex64))
    across = torch.arange(srs.shape[-1]) - (srs.shape[-1] - 1) / 2
    factors = phasor(-2 * math.pi * delays[:, None] * across)
    if grid:
        srs = srs * factors[:, None]
        srs = ports.filled_in(srs, dead, grid) if dead.any() else srs
        if (responses := ports.port_responses(srs, grid)) is not None:
            return factors * responses
    return factors if delays.any() else None


def _numbers(chosen: Tensor) -> str:
    numbers = [*map(str, chosen.nonzero()[:, 0].tolist())]
    return ", ".join(numbers if len(numbers) <= 8 else [*numbers[:6], "…", numbers[-1]])


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
