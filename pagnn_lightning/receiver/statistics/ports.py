"""What the SRS shows of the base station's ports: which are dead, and the others' responses.

SRS here is complex ``[user, port, subframe, subcarrier]``. A narrowband link has one subcarrier.
"""

import math

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid, grid_axes
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver.statistics.subarrays import refined, window_for
from pagnn_lightning.solvers.toeplitz import continued_mean, solve_spectrum

MIN_ENTRIES, MIN_USERS, MIN_TONES = 4, 6, 12
DEAD_SHARE = 0.1  # Of the median power in its panel.
DELAY_CONTRAST = 2.0  # A port's delay profile must fit the others' so many times better if moved.
MIN_SIDE = 4  # Along fewer antennas, any phases fit a few plane waves.
TAPS, VECTORS, ROUNDS = 4, 256, 25
SMOOTH_MODES = 4
LEAST_ERROR = 1e-3  # A smaller variance of the ports' log powers is not worth correcting.
MIN_GAIN = math.log(1.1)  # A calibration must lower the floor of the beams by so much.


def dead_ports(srs: Tensor, grid: Grid | None) -> Tensor:
    """``[port]``. On a uniform panel, one that is far weaker than the others counts too."""
    powers = power(srs).mean((2, 3))
    if srs[:, 0].numel() < MIN_ENTRIES:
        return torch.zeros(srs.shape[1], dtype=torch.bool)
    shares = (powers / powers.mean(1, keepdim=True)).mean(0)
    if not grid or len(srs) < MIN_USERS:
        return shares == 0
    panels = shares.view(-1, math.prod(grid))
    return (panels <= DEAD_SHARE * panels.median(1, keepdim=True).values).flatten()


def filled_in(srs: Tensor, dead: Tensor, grid: Grid) -> Tensor:
    """With the dead ports as the plane waves on the others imply."""
    panels = []
    for own, lacks in zip(srs.split(math.prod(grid), 1), dead.view(-1, *grid), strict=True):
        vectors = own.movedim(1, -1).flatten(1, 2)  # [user, vector, antenna]
        unit = power(vectors).mean((1, 2), keepdim=True).sqrt().clamp(min=1e-300)
        known = filled = (vectors / unit).to(torch.complex64) * ~lacks.flatten()
        for _ in range(6 if lacks.any() and not lacks.all() else 0):
            spectrum = _spectrum(filled, grid)[0].repeat_interleave(known.shape[1], 0)
            flat = known.flatten(0, 1)
            solution = solve_spectrum(spectrum, flat, grid, ~lacks, 1e-4)
            mean = continued_mean(spectrum, flat, solution, grid, ~lacks)[..., : grid[-1]]
            filled = mean.reshape(known.shape).where(lacks.flatten(), known)
        if srs.shape[-1] == 1 and window_for(grid) and lacks.any() and not lacks.all():
            flat = filled.flatten(0, 1).to(torch.complex128)
            filled = refined(flat, lacks.flatten(), grid).view_as(filled)
        filled = (filled * unit).unflatten(1, own.shape[2:]).movedim(-1, 1)
        panels.append(filled.where(lacks.view(-1, 1, 1), own))
    return torch.cat(panels, 1)


def port_delays(srs: Tensor) -> Tensor:
    """Each port's turns of phase per subcarrier, if their delays are clearly apart: ``[port]``.

    Every port sees a user's paths at the same delays, so its delay profile is the others', moved.
    """
    tones, none = srs.shape[-1], torch.zeros(srs.shape[1], dtype=torch.float64)
    if srs.any((1, 2)).sum(1).max() < MIN_TONES:
        return none
    lags = torch.fft.rfft(power(torch.fft.fft(srs, 2 * tones)).sum(2))[..., :tones]
    lags = lags / lags[..., :1].real.mean(1, keepdim=True)
    lags[..., 0] = 0
    candidates, delays = torch.fft.fftfreq(8 * tones), none
    reference = lags[:, [int(power(lags).sum((0, 2)).argmax())]]
    for _ in range(2):
        fits = torch.fft.fft((lags * reference.conj()).sum(0), len(candidates)).real
        best = (fits * (1 - 0.1 * candidates.abs())).argmax(1)  # A comb's repeats are as high.
        delays = candidates[best].double()
        aligned = lags * phasor(-2 * math.pi * delays[:, None] * torch.arange(tones)).to(lags)
        reference = aligned.sum(1, keepdim=True) - aligned
    moved, unmoved = (float(power(x.sum(1)).sum() - power(x).sum()) for x in (aligned, lags))
    # Profiles of pure noise also fit better once they are moved, but only by chance.
    by_chance = float(power(lags).sum()) * (len(delays) - 1) * 4 / math.sqrt(len(srs) * tones)
    is_clear = moved > DELAY_CONTRAST * max(unmoved, by_chance)
    if not is_clear:
        return none
    # A comb tells a delay only within its period, so the ports are taken to lie close together.
    period = 1 / math.gcd(*srs[0].any((0, 1)).nonzero()[:, 0].diff().tolist())
    centre = phasor(2 * math.pi * delays / period).sum().angle() * period / (2 * math.pi)
    return (centre - delays + period / 2) % period - period / 2


def _first_gains(srs: Tensor, grid: Grid) -> Tensor | None:
    """The log gains ``[port]`` that give a panel's ports one mean power, if they clearly differ."""
    powers = power(srs).mean((2, 3)).view(len(srs), -1, math.prod(grid))
    shares = (powers / powers.mean(2, keepdim=True).clamp(min=1e-300)).flatten(1)
    logs = shares.mean(0).clamp(min=1e-12).log().where(shares.any(0), 0)
    chance, spread = shares.var(0).mean() / len(srs), logs.square().mean()
    # Paths make neighbours fade together, so only what differs between them is sure.
    steps = shares.diff()
    score = len(srs) * steps.mean(0).square().mean() / steps.var(0).mean().clamp(min=1e-12)
    if score < _least_score(len(logs), len(srs)) or spread < (2 * chance).clamp(min=LEAST_ERROR):
        return None
    return -logs / 2 * (1 - chance / spread)


def port_responses(srs: Tensor, grid: Grid) -> Tensor | None:
    """The factors ``[port, subcarrier]`` that make plane waves of the paths, if any are needed.

    A few plane waves leave most beams empty, and errors of the ports spill into those. Each round
    takes the most likely gain, phase and delay of each port under the spectra that the last left.
    """
    if len(srs) < MIN_USERS * (1 if srs.shape[-1] > 1 else 2) or max(grid) < MIN_SIDE:
        return None
    srs, tones = (srs / power(srs).mean().sqrt()).to(torch.complex64), srs.shape[-1]
    across = (torch.arange(tones) - (tones - 1) / 2) / tones * math.sqrt(12)
    logs, ripples = torch.zeros(srs.shape[1], tones, dtype=srs.dtype), _ripples(grid[-1])
    for number in range(ROUNDS):
        vectors, sloped = _strong_taps(srs * logs.exp()[:, None], across, math.prod(grid))
        spectrum, floor = _spectrum(vectors[:, None], grid)
        vectors, sloped = (part * floor.rsqrt()[:, None] for part in (vectors, sloped))
        residual = solve_spectrum(spectrum, vectors, grid, tolerance=1e-3)
        weights = (1 / (1 + spectrum)).flatten(1).mean(1, keepdim=True)
        found = [_step(residual, x, weights, srs.shape[1], len(srs)) for x in (vectors, sloped)]
        steps, scores = [step for step, _ in found], [score for _, score in found]
        if not number:
            first_floor, has_delays = floor.log().mean(), scores[1] > 2
            if (first_gains := _first_gains(srs, grid)) is not None:
                logs = logs + first_gains[:, None]
                continue
            if max(scores) < _least_score(len(logs), len(srs)):
                return None
        gains = (steps[0].real.view(-1, grid[-1]) @ ripples).flatten()
        slopes = steps[1].imag[:, None] * across * has_delays
        logs = logs - torch.complex(gains, steps[0].imag)[:, None] - 1j * slopes
        if (
            max(scores) < 0.1 and number > ROUNDS // 3
        ):  # The rest is far below what the users can tell.
            break
    return logs.exp().to(torch.complex128) if first_floor - floor.log().mean() > MIN_GAIN else None


def _ripples(size: int) -> Tensor:
    """Projects out smooth gains. Those spill into no empty beam, so the SRS can't tell them."""
    waves = (math.pi * (torch.arange(size) + 0.5)[:, None] * torch.arange(size) / size).cos()
    return 2 / size * waves[:, SMOOTH_MODES:] @ waves[:, SMOOTH_MODES:].T


def _least_score(ports: int, users: int) -> float:
    """A mean of squared z-scores that chance hardly reaches."""
    return 1.5 + 8 / math.sqrt(ports) + 6 / users


def _strong_taps(srs: Tensor, across: Tensor, antennas: int) -> tuple[Tensor, Tensor]:
    """Each panel at each user's strongest delays, and the same with the band weighed by a slope."""
    taps = torch.fft.fft(torch.stack([srs, srs * across]), norm="ortho").flatten(3)
    count = min(TAPS, taps.shape[-1], max(1, VECTORS // len(srs)))
    strongest = power(taps[0]).sum(1, keepdim=True).topk(count).indices
    vectors = taps.take_along_dim(strongest[None], -1).mT.reshape(2, -1, antennas)
    return vectors[0], vectors[1]


def _step(
    residual: Tensor, vectors: Tensor, weights: Tensor, ports: int, users: int
) -> tuple[Tensor, float]:
    """Newton's step for each port's complex log gain, and how far its phase is from chance."""
    slopes = residual * vectors.conj()
    slopes = (slopes - slopes.mean(1, keepdim=True)).view(users, -1, ports).sum(1)
    curvature = (weights * power(vectors)).view(-1, ports).sum(0)
    scatter = slopes.imag.var(0).mean() * users
    score = float(slopes.imag.sum(0).square().mean() / (scatter + 1e-30))
    return slopes.sum(0) / (curvature + 1e-30), score


def _spectrum(vectors: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Of ``[user, vector, antenna]``: the power over beams above their floor, and that floor."""
    values = vectors.unflatten(-1, grid)
    for axis, size in zip(grid_axes(grid), grid, strict=True):
        taper = (math.pi * (torch.arange(size) + 1) / (size + 1)).sin() ** min(2, size / 8)
        values = values * (taper / taper.norm()).view(-1, *[1] * (-1 - axis))
    beams = power(torch.fft.fftn(values, [2 * size for size in grid], grid_axes(grid))).mean(1)
    flat = beams.flatten(1)
    floor = 2 * flat.kthvalue(max(1, flat.shape[1] // 3)).values + 1e-6 * flat.mean(1) + 1e-20
    return (beams / floor.view(-1, *[1] * len(grid)) - 2).relu(), floor
