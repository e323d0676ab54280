"""A report of a few beams, like Type II of 5G: their directions, amplitudes and phases."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_count
from pagnn_lightning.policies.constants import constant
from pagnn_lightning.policies.observation import SpatialPrior
from pagnn_lightning.policies.reports.base import FeedbackLink, Report, Scale, from_bits, to_bits
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, phasor
from pagnn_lightning.radio.devices import in_full_precision
from pagnn_lightning.radio.measures import normalize_power, power

MAX_BEAMS = 16
MAX_FIELD_BITS = 10
GAIN_RANGE_DB = (-14.0, 6.0)  # Of a user's power per antenna, whose mean is 0 dB.
COARSEST_STEP = 1.5  # In beamwidths. A beam on a coarser grid is not worth its bits.
GAIN_WEIGHT = 0.02  # A wrong gain leaves the nulls where they are, so it matters little.
SECTOR_EDGE = 0.25  # A direction with less than this share of the mean power is outside the sector.
REFINEMENTS = 2  # Rounds in which each beam is chosen again, given the others.
RIDGE = 0.01  # Two beams close together would get large gains, which rounding would spoil.


class BeamReport(Report):
    """A report of the channel as a few plane waves, like Type II of 5G. It needs a ULA.

    It assumes that the channel has no more paths than the report has beams, and loses what the
    others carry. Each bit goes to the field whose rounding error is then the largest.

    Args:
        beams: The most plane waves that it reports. It takes fewer if the bits could not resolve
            that many.
    """

    def __init__(self, beams: int = 2) -> None:
        check_count("beams", beams, 1, MAX_BEAMS)
        self.beams = beams

    @in_full_precision
    def encode(self, channel: Tensor, link: FeedbackLink) -> Tensor:
        fields = _fields(link.array, link.prior, link.bits, self.beams)
        sines = _strongest_sines(channel, link.array, fields.sines[0], len(fields.sines))
        cells = [scale.cell(sine) for scale, sine in zip(fields.sines, sines, strict=True)]
        gains = _gains(channel, _beams(link.array, _middles(fields.sines, cells)))
        first = gains[:, :1]
        relative = gains[:, 1:] / first.where(first != 0, 1)
        for scale, amplitude in zip(fields.amplitudes, relative.abs().T, strict=True):
            cells.append(scale.cell(amplitude))
        for scale, phase in zip(fields.phases, relative.angle().T, strict=True):
            cells.append(scale.cell(phase))
        cells.append(fields.gain_db.cell(10 * power(channel).mean(1).log10()))
        return to_bits(cells, [scale.bits for scale in fields.in_order], link.bits)

    @in_full_precision
    def decode(self, bits: Tensor, link: FeedbackLink) -> Tensor:
        fields = _fields(link.array, link.prior, link.bits, self.beams)
        cells = from_bits(bits, [scale.bits for scale in fields.in_order])
        counts = [len(fields.sines), len(fields.amplitudes), len(fields.phases), 1]
        sines, amplitudes, phases, gain_db = _middles(fields.in_order, cells).split(counts, 1)
        gains = torch.nn.functional.pad(amplitudes * phasor(phases), (1, 0), value=1)
        direction = normalize_power((gains[:, None] @ _beams(link.array, sines))[:, 0], dim=1)
        return direction * math.sqrt(link.array.antennas) * 10 ** (gain_db / 20)


@dataclass(frozen=True)
class _Fields:
    """Each beam's sine, each later beam's amplitude and phase over the first's, and the gain."""

    sines: list[Scale]
    amplitudes: list[Scale]
    phases: list[Scale]
    gain_db: Scale

    @property
    def in_order(self) -> list[Scale]:
        return [*self.sines, *self.amplitudes, *self.phases, self.gain_db]


@constant
def _fields(array: AntennaArray, prior: SpatialPrior, bits: int, most_beams: int) -> _Fields:
    """Those of as many beams as the bits can place to about a beam's width."""
    if not (isinstance(array, UniformArray) and array.is_level):
        raise InputError(f"BeamReport needs a ULA, but the array is {array}; use CodebookReport.")
    low, high = _sector(array, prior)
    beamwidths = (high - low) * array.antennas * array.spacing_wavelengths
    for beams in range(most_beams, 0, -1):
        # About the shares of Rayleigh paths in the power, strongest first.
        shares = [1 / rank**2 for rank in range(1, beams + 1)]
        # Each field's rounding error over the channel's power, if it had no bits.
        errors = [share * (math.pi * beamwidths) ** 2 / 36 for share in shares]
        errors += [1 / 12 for _ in shares[1:]]
        errors += [share * (2 * math.pi) ** 2 / 12 for share in shares[1:]]
        *widths, gain_bits = _deal(bits, [*errors, GAIN_WEIGHT])
        if 2 ** widths[beams - 1] >= beamwidths / COARSEST_STEP:
            break
    return _Fields(
        sines=[Scale(low, high, width) for width in widths[:beams]],
        amplitudes=[Scale(0, 1, width) for width in widths[beams : 2 * beams - 1]],
        phases=[Scale(-math.pi, math.pi, width) for width in widths[2 * beams - 1 :]],
        gain_db=Scale(*GAIN_RANGE_DB, gain_bits),
    )


def _deal(bits: int, errors: list[float]) -> list[int]:
    """The bits of each field. Each goes to the largest error, and takes that to a quarter."""
    widths = [0] * len(errors)
    for _ in range(min(bits, MAX_FIELD_BITS * len(errors))):
        open_fields = [field for field, width in enumerate(widths) if width < MAX_FIELD_BITS]
        worst = max(open_fields, key=lambda field: errors[field] / 4 ** widths[field])
        widths[worst] += 1
    return widths


def _sector(array: UniformArray, prior: SpatialPrior) -> tuple[float, float]:
    """The lowest and the highest sine from which power arrives in the long term."""
    sines = torch.linspace(-1, 1, 16 * array.antennas + 1, dtype=torch.float64)
    beams = _beams(array, sines)
    powers = (beams.conj() @ prior.covariance(array) * beams).sum(1).real
    inside = sines[powers >= SECTOR_EDGE * powers.mean()]
    return float(inside.min()), float(inside.max())


def _beams(array: AntennaArray, sines: Tensor) -> Tensor:
    """``[..., antenna]`` of unit norm. With phase 0 at the centre, a wrong sine turns no gain."""
    assert isinstance(array, UniformArray)
    places = torch.arange(array.antennas, device=sines.device) - (array.antennas - 1) / 2
    cycles = array.spacing_wavelengths * sines[..., None] * places
    return phasor(2 * math.pi * cycles) / math.sqrt(array.antennas)


def _middles(scales: list[Scale], cells: list[Tensor]) -> Tensor:
    """``[vector, field]``."""
    return torch.stack([scale.middle(cell) for scale, cell in zip(scales, cells, strict=True)], 1)


def _gains(channel: Tensor, beams: Tensor) -> Tensor:
    """The fit ``[vector, beam]`` of the beams ``[vector, beam, antenna]`` to the channel."""
    gram = beams.conj() @ beams.mT + RIDGE * torch.eye(beams.shape[1], device=beams.device)
    return torch.linalg.solve_ex(gram, beams.conj() @ channel[..., None]).result[..., 0]


def _strongest_sines(channel: Tensor, array: AntennaArray, grid: Scale, count: int) -> Tensor:
    """``[beam, vector]``, strongest first: the beams of the grid whose sum is near the channel."""
    sines = grid.middle(torch.arange(2**grid.bits, device=channel.device))
    atoms = _beams(array, sines)
    chosen = torch.zeros(len(channel), count, dtype=torch.long, device=channel.device)
    gains = channel.new_zeros(len(channel), count)
    for _ in range(1 + REFINEMENTS):
        for beam in range(count):
            gains[:, beam] = 0
            rest = channel - (gains[:, None] @ atoms[chosen])[:, 0]
            matches = rest @ atoms.mH
            chosen[:, beam] = power(matches).argmax(1)
            gains[:, beam] = matches.gather(1, chosen[:, beam, None])[:, 0]
    order = gains.abs().argsort(1, descending=True)
    return sines[chosen.gather(1, order)].T
