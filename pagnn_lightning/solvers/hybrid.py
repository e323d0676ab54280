"""A precoder as the product of an analog one, of phase shifters, and a small digital one."""

import math

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.devices import without_autocast
from pagnn_lightning.radio.measures import normalize_power, power
from pagnn_lightning.radio.phases import unit_modulus

# The weight of an error outside the precoder's own span, against 1 for an error inside it.
OUTSIDE_WEIGHT = 0.01
RIDGE = 1e-9  # Two users may get the same analog beam.
HEADROOM = 1.001  # It keeps the arc cosine away from 1, where its slope is infinite.


@without_autocast
def factorise(precoder: Tensor, chains: int, phase_bits: int | None) -> tuple[Tensor, Tensor]:
    """An analog A and a digital D, with which the users receive about what V would give them.

    The beams of a linear precoder V lie in the span of the channels. So if VᴴAD = VᴴV, each user
    receives the same from AD as from V, and the nulls are kept without the channels being known.
    D minimises the error in that equation, plus a little of ‖AD − V‖².

    Args:
        precoder: V, ``[sample, antenna, stream, group]``.
        chains: The RF chains, at least as many as the streams.
        phase_bits: The phase shifters' resolution, or None for any phase.

    Returns:
        A as ``[sample, antenna, chain]``, and D as ``[sample, chain, stream, group]``. Their
        product has any scale.
    """
    analog = _analog_beams(precoder, chains, phase_bits)
    _, antennas, streams, _ = precoder.shape
    beams = analog[:, None].to(torch.complex128) / math.sqrt(antennas)
    wanted = precoder.movedim(-1, 1).to(torch.complex128)  # [sample, group, antenna, stream]
    span = math.sqrt(streams) * normalize_power(wanted)
    weighted = (beams.mH @ span) @ span.mH + OUTSIDE_WEIGHT * beams.mH
    ridge = RIDGE * torch.eye(chains, dtype=beams.dtype, device=beams.device)
    digital = torch.linalg.solve_ex(weighted @ beams + ridge, weighted @ wanted).result
    return analog, digital.movedim(1, -1).to(precoder.dtype)


def _analog_beams(directions: Tensor, chains: int, phase_bits: int | None) -> Tensor:
    """``[sample, antenna, chain]`` of unit modulus, for ``[sample, antenna, stream, group]``.

    Each stream first gets the phases of its main direction over the band. Further chains go to
    the streams' next directions, strongest first. If there are none left, they go to the
    magnitudes, since any vector is the sum of two with unit modulus. So two chains for each
    direction are exact, and any more only repeat them.
    """
    streams = directions.shape[2]
    vectors = _main_directions(directions, math.ceil(chains / streams))[..., :chains]
    split_count = min(chains - vectors.shape[-1], vectors.shape[-1])
    split, whole = vectors[..., :split_count], vectors[..., split_count:]
    # r·exp(jθ) is the mean of exp(j(θ + δ)) and exp(j(θ − δ)), where cos δ = r.
    peaks = HEADROOM * split.abs().amax(1, keepdim=True)
    turn = phasor((split.abs() / peaks.where(peaks > 0, 1)).acos())
    analog = torch.cat([split * turn, whole, split * turn.conj()], -1)
    repeats = math.ceil(chains / analog.shape[-1])
    return unit_modulus(analog.repeat(1, 1, repeats)[..., :chains], phase_bits)


def _main_directions(directions: Tensor, most: int) -> Tensor:
    """Each stream's strongest directions over the band, as ``[sample, antenna, direction]``.

    All the streams' first ones come before any second one, and so on. Within each such rank, the
    strongest comes first.
    """
    by_stream = directions.transpose(1, 2)  # [sample, stream, antenna, group]
    if by_stream.shape[-1] > 1:
        fixed = by_stream.detach()  # Eigenvectors have no gradient where their values meet.
        mixes = torch.linalg.eigh(fixed.mH @ fixed).eigenvectors
        by_stream = by_stream @ mixes.flip(-1)[..., :most]
    order = power(by_stream).sum(2, keepdim=True).argsort(1, descending=True)
    return by_stream.take_along_dim(order, 1).permute(0, 2, 3, 1).flatten(2)
