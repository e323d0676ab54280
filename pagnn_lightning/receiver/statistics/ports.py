"""What the SRS shows of the base station's ports: which are dead, and their delays and noise.

SRS here is complex ``[user, port, subframe, subcarrier]``.
"""

import math

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.measures import power, summed_power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.calibration import beam_spectrum
from pagnn_lightning.receiver.statistics.delays import quiet_delays
from pagnn_lightning.receiver.statistics.noise import differences
from pagnn_lightning.receiver.statistics.significance import agreement
from pagnn_lightning.receiver.statistics.subarrays import refined, window_for
from pagnn_lightning.receiver.statistics.users import soundings_of
from pagnn_lightning.solvers.toeplitz import continued_mean, solve_spectrum

FILLING_ROUNDS = 6
DELAY_OVERSAMPLING = 8


def dead_ports(srs: Tensor, grid: Grid | None) -> Tensor:
    """``[port]``. On a uniform panel, one that is far weaker than the others counts too."""
    powers = summed_power(srs.flatten(2), 2)
    shares = (powers / powers.mean(1, keepdim=True)).mean(0)
    if not grid or len(srs) < thresholds.MIN_USERS:
        return shares == 0
    panels = shares.view(-1, math.prod(grid))
    return (thresholds.OUTLIER_RATIO * panels <= panels.median(1, keepdim=True).values).flatten()


def noise_amplitudes(srs: Tensor) -> Tensor | None:
    """Each port's over their root mean square, ``[port]``, if they differ.

    They are read at the quiet delays, or else in what changes between the soundings.
    """
    soundings = soundings_of(srs)
    quiet = soundings[..., :0]
    if srs.shape[-1] >= thresholds.MIN_FLOOR_TONES:
        masks = soundings.any(1)
        alike = soundings[(masks == masks[0]).all(1)]
        quiet = quiet_delays(alike.to(torch.complex64), masks[0])
    if not quiet.numel() and srs.shape[2] > 1:
        quiet = soundings_of(differences(srs, 1))
    if not quiet.numel():
        return None
    powers = power(quiet).mean(2).double()
    shares = powers / powers.mean(1, keepdim=True).clamp(min=1e-300)
    if agreement(shares - 1) < thresholds.SIGMAS:
        return None
    logs = shares.mean(0).clamp(min=1e-12).log()
    logs = logs - logs.mean()
    variance = (shares.var(0) / shares.mean(0).square().clamp(min=1e-24)).mean() / len(shares)
    logs = logs * (1 - variance / logs.square().mean()).clamp(min=0)  # As James and Stein shrink.
    least_span = math.log(thresholds.SAME_RATIO) + thresholds.SIGMAS * variance.sqrt()
    if logs.max() - logs.min() < least_span:
        return None
    return (logs.exp() / logs.exp().mean()).sqrt()


def filled_in(srs: Tensor, dead: Tensor, grid: Grid) -> Tensor:
    """With the dead ports as the plane waves on the others imply."""
    panels = []
    for own, lacks in zip(srs.split(math.prod(grid), 1), dead.view(-1, *grid), strict=True):
        vectors = own.movedim(1, -1).flatten(1, 2)  # [user, vector, antenna]
        unit = power(vectors).mean((1, 2), keepdim=True).sqrt().clamp(min=1e-300)
        known = filled = (vectors / unit).to(torch.complex64) * ~lacks.flatten()
        can_fill = lacks.any() and not lacks.all()
        for _ in range(FILLING_ROUNDS if can_fill else 0):
            spectrum = beam_spectrum(filled, grid)[0].repeat_interleave(known.shape[1], 0)
            flat = known.flatten(0, 1)
            solution = solve_spectrum(spectrum, flat, grid, ~lacks, 1e-4)
            mean = continued_mean(spectrum, flat, solution, grid, ~lacks)[..., : grid[-1]]
            filled = mean.reshape(known.shape).where(lacks.flatten(), known)
        if srs.shape[-1] == 1 and window_for(grid) and can_fill:
            flat = filled.flatten(0, 1).to(torch.complex128)
            filled = refined(flat, lacks.flatten(), grid).view_as(filled)
        filled = (filled * unit).unflatten(1, own.shape[2:]).movedim(-1, 1)
        panels.append(filled.where(lacks.view(-1, 1, 1), own))
    return torch.cat(panels, 1)


def port_delays(srs: Tensor) -> Tensor | None:
    """Each port's turns of phase per subcarrier, if their delays are clearly apart: ``[port]``.

    Every port sees a user's paths at the same delays, so its delay profile is the others', moved.
    """
    tones = srs.shape[-1]
    if tones < thresholds.MIN_TONES or srs.any((1, 2)).sum(1).max() < thresholds.MIN_TONES:
        return None
    lags = torch.fft.rfft(power(torch.fft.fft(srs, 2 * tones)).sum(2))[..., :tones]
    lags = lags / lags[..., :1].real.mean(1, keepdim=True)
    lags[..., 0] = 0
    candidates = torch.fft.fftfreq(DELAY_OVERSAMPLING * tones)
    reference = lags[:, [int(power(lags).sum((0, 2)).argmax())]]
    for _ in range(2):
        fits = torch.fft.fft((lags * reference.conj()).sum(0), len(candidates)).real
        best = (fits * (1 - 0.1 * candidates.abs())).argmax(1)  # A comb's repeats are as high.
        delays = candidates[best].double()
        aligned = lags * phasor(-2 * math.pi * delays[:, None] * torch.arange(tones)).to(lags)
        reference = aligned.sum(1, keepdim=True) - aligned
    moved, unmoved = _likeness(aligned), _likeness(lags)
    # Profiles of pure noise also fit better once they are moved, but only by chance.
    scatter = float(power(lags).sum()) * (len(delays) - 1) / math.sqrt(len(srs) * tones)
    if moved <= thresholds.SAME_RATIO * max(unmoved, thresholds.SIGMAS * scatter):
        return None
    # A comb tells a delay only within its period, so the ports are taken to lie close together.
    period = 1 / math.gcd(*srs[0].any((0, 1)).nonzero()[:, 0].diff().tolist())
    centre = phasor(2 * math.pi * delays / period).sum().angle() * period / (2 * math.pi)
    return (centre - delays + period / 2) % period - period / 2


def _likeness(profiles: Tensor) -> float:
    """The sum of the inner products of all pairs of different ports, of ``[user, port, lag]``."""
    return float(power(profiles.sum(1)).sum() - power(profiles).sum())
