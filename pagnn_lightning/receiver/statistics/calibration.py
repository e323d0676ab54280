"""Calibrating the gain, phase and delay of each port of a uniform panel from the users' paths.

SRS here is complex ``[user, port, subframe, subcarrier]``.
"""

import math

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid, grid_axes
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.significance import agreement
from pagnn_lightning.solvers.toeplitz import solve_spectrum

TAPS, VECTORS = 4, 256
MIN_ROUNDS, MAX_ROUNDS = 9, 25
SMOOTH_MODES = 4
TOLERANCE, FIRST_TOLERANCE = 1e-3, 3e-2  # Of the solves. The first only feeds a test.
CONVERGED = 0.1  # A Newton step this small, in units of its variance by chance, ends the rounds.


def port_responses(srs: Tensor, grid: Grid) -> Tensor | None:
    """The factors ``[port, subcarrier]`` that make plane waves of the paths, if any are needed.

    A few plane waves leave most beams empty, and errors of the ports spill into those. Each round
    takes the most likely gain, phase and delay of each port under the spectra that the last left.
    The result counts only if the users agree on the first round, and the beams' floor falls.
    """
    if len(srs) < thresholds.MIN_USERS or max(grid) < thresholds.MIN_SIDE:
        return None
    srs = (srs * power(srs).mean().rsqrt()).to(torch.complex64)
    users, ports, _, tones = srs.shape
    across = (torch.arange(tones) - (tones - 1) / 2) / tones * math.sqrt(12)
    logs = torch.zeros(ports, tones, dtype=srs.dtype)
    for number in range(MAX_ROUNDS):
        calibrated = srs * logs.exp()[:, None] if number else srs
        vectors, sloped = _strong_taps(calibrated, across, math.prod(grid))
        spectrum, floor = beam_spectrum(vectors[:, None], grid)
        vectors, sloped = (part * floor.rsqrt()[:, None] for part in (vectors, sloped))
        tolerance = TOLERANCE if number else FIRST_TOLERANCE
        residual = solve_spectrum(spectrum, vectors, grid, tolerance=tolerance)
        weights = (1 / (1 + spectrum)).flatten(1).mean(1, keepdim=True)
        of_gain = _newton_steps(residual, vectors, weights, users, ports)
        of_delay = _newton_steps(residual, sloped, weights, users, ports).imag
        if not number:
            first_floor, delay_score = floor.log().mean(), agreement(of_delay)
            first_gains = _first_gains(srs, grid)
            if first_gains is not None:
                logs = logs + first_gains[:, None]
                continue
            if max(agreement(of_gain.imag), delay_score) < thresholds.SIGMAS:
                return None
        gains = (of_gain.sum(0).real.view(-1, grid[-1]) @ _ripples(grid[-1])).flatten()
        logs = logs - torch.complex(gains, of_gain.sum(0).imag)[:, None]
        if delay_score > thresholds.CANDIDATE_SIGMAS:
            logs = logs - 1j * of_delay.sum(0)[:, None] * across
        if not logs.exp().isfinite().all():  # Without plane waves, the rounds may diverge.
            return None
        if number >= MIN_ROUNDS and _has_converged(of_gain.imag) and _has_converged(of_delay):
            break
    has_fallen = first_floor - floor.log().mean() > math.log(thresholds.MIN_PORT_RATIO)
    return logs.exp().to(torch.complex128) if has_fallen else None


def beam_spectrum(vectors: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Of ``[user, vector, antenna]``: the power over beams above their floor, and that floor."""
    values = vectors.unflatten(-1, grid)
    for axis, size in zip(grid_axes(grid), grid, strict=True):
        taper = (math.pi * (torch.arange(size) + 1) / (size + 1)).sin() ** min(2, size / 8)
        values = values * (taper / taper.norm()).view(-1, *[1] * (-1 - axis))
    beams = power(torch.fft.fftn(values, [2 * size for size in grid], grid_axes(grid))).mean(1)
    flat = beams.flatten(1)
    floor = 2 * flat.kthvalue(max(1, flat.shape[1] // 3)).values + 1e-6 * flat.mean(1) + 1e-20
    return (beams / floor.view(-1, *[1] * len(grid)) - 2).relu(), floor


def _first_gains(srs: Tensor, grid: Grid) -> Tensor | None:
    """The log gains ``[port]`` that give a panel's ports one mean power, if they clearly differ."""
    powers = power(srs).mean((2, 3)).view(len(srs), -1, math.prod(grid))
    shares = (powers / powers.mean(2, keepdim=True).clamp(min=1e-300)).flatten(1)
    logs = shares.mean(0).clamp(min=1e-12).log().where(shares.any(0), 0)
    by_chance, spread = shares.var(0).mean() / len(srs), logs.square().mean()
    # Paths make neighbours fade together, so only what differs between them is sure.
    is_significant = agreement(shares.diff()) > thresholds.SIGMAS
    if not is_significant or spread < by_chance + thresholds.NEGLIGIBLE_LOSS:
        return None
    return -logs / 2 * (1 - by_chance / spread)


def _ripples(size: int) -> Tensor:
    """Projects out smooth gains. Those spill into no empty beam, so the SRS can't tell them."""
    waves = (math.pi * (torch.arange(size) + 0.5)[:, None] * torch.arange(size) / size).cos()
    return 2 / size * waves[:, SMOOTH_MODES:] @ waves[:, SMOOTH_MODES:].T


def _strong_taps(srs: Tensor, across: Tensor, antennas: int) -> tuple[Tensor, Tensor]:
    """Each panel at each user's strongest delays, and the same with the band weighed by a slope."""
    taps = torch.fft.fft(torch.stack([srs, srs * across]), norm="ortho").flatten(3)
    count = min(TAPS, taps.shape[-1], max(1, VECTORS // len(srs)))
    strongest = power(taps[0]).sum(1, keepdim=True).topk(count).indices
    vectors = taps.take_along_dim(strongest[None], -1).mT.reshape(2, -1, antennas)
    return vectors[0], vectors[1]


def _newton_steps(
    residual: Tensor, vectors: Tensor, weights: Tensor, users: int, ports: int
) -> Tensor:
    """Each user's share of Newton's step for each port's complex log gain, ``[user, port]``."""
    slopes = residual * vectors.conj()
    slopes = (slopes - slopes.mean(1, keepdim=True)).view(users, -1, ports).sum(1)
    curvature = (weights * power(vectors)).view(-1, ports).sum(0)
    return slopes / (curvature + 1e-30)


def _has_converged(shares: Tensor) -> bool:
    by_chance = shares.var(0).mean() * len(shares)
    return bool(shares.sum(0).square().mean() <= CONVERGED * by_chance)
