"""Each user's common delay, gain and phase from one sounding to the next, and missed soundings.

Oscillators, power control and the timing advance change all of a user's ports alike. That changes
no best precoder, but a predictor takes it for movement. Movement changes the ports unalike too, so
a step is a jump only where it is far larger than the rest of the change.

SRS here is complex ``[user, port, subframe, subcarrier]``, in units of the noise.
"""

import math
from dataclasses import dataclass, replace

import torch
from scipy.special import bdtrc
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.errors import MAX_SUBFRAMES
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.measures import power

KINDS = ("timing", "gain", "phase")
# A step's loss of correlation over the rest of the change: for a user who shows that the input has
# such jumps, by kind; and for one who then has them taken out.
CLEAR, LIKELY = (0.6, 3.0, 3.0), 0.25
# How often movement shows a clear jump, at worst: without subcarriers, and with them.
CHANCES = {False: (0.0, 0.3, 0.12), True: (0.02, 0.12, 0.04)}
FALSE_ALARM = 1e-3
LEAST_LOSS = 1e-3
MISSED_SHARE = 0.05  # Of a user's usual power.
LEAST_PERSISTENCE = 0.05  # A prediction keeps its direction, however little its phase is known.
_OVERSAMPLING = 4


def missed_soundings(srs: Tensor) -> Tensor:
    """``[user, subframe]``: those that are zero, or hold only noise where the others hold more."""
    entries = srs.any(1).sum(2) * srs.shape[1]
    levels = power(srs).sum((1, 3)) / entries.clamp(min=1)
    usual = levels.amax(1, keepdim=True) - 1
    slack = 0.25 + 4 / entries.clamp(min=1).sqrt()
    is_noise = (levels < 1 + slack) & (levels - 1 < MISSED_SHARE * usual + slack / 2)
    return (entries == 0) | (is_noise & (usual > 4 * slack + 40 / entries.clamp(min=1) ** 0.5))


@dataclass(frozen=True)
class Steps:
    """What lies between each sounding and the last one before it that arrived.

    Attributes:
        sizes: By kind: the delay in periods, the gain's logarithm, and the phase at the band's
            centre. ``[kind, user, step]``.
        regular: What one subframe always adds, as a drift or a Doppler shift: ``[kind, user, 1]``.
        losses: The correlation that the rest of each costs, ``[kind, user, step]``.
        change: That which is lost without them, and what noise might add: ``[user]``.
        gaps: The subframes that each spans, or 0 if there is no step: ``[user, step]``.
    """

    sizes: Tensor
    regular: Tensor
    losses: Tensor
    change: Tensor
    gaps: Tensor

    @classmethod
    def of(cls, srs: Tensor) -> "Steps":
        _, ports, subframes, tones = srs.shape
        numbers, sounded = torch.arange(subframes), srs.any(1)
        latest = (sounded.any(2) * numbers).cummax(1).values[:, :-1]
        later, earlier = srs[:, :, 1:], srs.take_along_dim(latest[:, None, :, None], 2)
        shared = sounded[:, 1:] & sounded.take_along_dim(latest[..., None], 1)
        entries = shared.sum(2) * ports
        before, after = (
            ((power(part).sum(1) * shared).sum(2) - entries).clamp(min=1e-9)
            for part in (earlier, later)
        )
        # The variance of a step that noise alone would show.
        by_noise = (before + after + entries) / (before * after)
        gaps = (numbers[1:] - latest) * ((entries > 0) & (by_noise < 1))

        cross = (later * earlier.conj()).sum(1) / (before * after).sqrt()[..., None]
        delay = _delays(cross) * (shared.sum(2) >= 4)
        peak, level = (cross * _turned(-delay, tones)).sum(2), cross.sum(2)
        is_real = peak.abs() - level.abs() > 0.1 * (1 - peak.abs()).clamp(min=0) + 2 * by_noise
        delay, peak = delay * is_real, peak.where(is_real, level)
        sizes = torch.stack([delay, (after / before).log() / 2, peak.angle()]) * (gaps > 0)
        regular = torch.stack(
            [
                _medoid(sizes[0] * math.pi * tones, gaps, 0.01) / (math.pi * tones),
                torch.zeros_like(sizes[1, :, :1]),
                _medoid(sizes[2], gaps, -0.01),
            ]
        )
        coherence, (_, gain, phase) = peak.abs().clamp(max=1), sizes - gaps * regular
        losses = [peak.abs() - level.abs(), gain.cosh() - 1, coherence * (1 - phase.cos())]
        # The signal's power is known only as well as the noise's.
        doubt = 0.05 * entries / before.minimum(after) + 4 * by_noise
        change = ((1 - coherence + doubt) * (gaps > 0)).sum(1) / (gaps > 0).sum(1).clamp(min=1)
        return cls(sizes, regular, torch.stack(losses) * (gaps > 0), change + LEAST_LOSS, gaps)

    def factors(self, tones: int) -> Tensor:
        """What each step multiplies the SRS by, ``[user, step, subcarrier]``."""
        return _factors(self.sizes, tones)

    def contrast(self) -> Tensor:
        """The mean loss over the rest of the change, ``[kind, user]``."""
        return self.losses.sum(2) / (self.gaps > 0).sum(1).clamp(min=1) / self.change


@dataclass(frozen=True)
class Jumps:
    """The jumps of an input.

    Attributes:
        kinds: Those of ``KINDS`` that it has.
        offset: A phase step that all users share, in radians per subframe.
        of_all_phases: Whether every user's phase steps are taken out, however small.
        goes_on: Whether a user's regular steps foretell the next ones.
        persistence: For each lag in subframes, the correlation that the jumps leave.
        are_rare: Whether a user has about one, so that none is likely before the horizon.
    """

    kinds: tuple[str, ...] = ()
    offset: float = 0.0
    of_all_phases: bool = False
    goes_on: bool = True
    persistence: tuple[float, ...] = (1.0,)
    are_rare: bool = False

    def __bool__(self) -> bool:
        return bool(self.kinds or self.offset)

    def taken_out(self, steps: Steps) -> Tensor:
        """Whether each kind of step is taken out of each user's SRS, ``[kind, user]``."""
        chosen = torch.tensor([kind in self.kinds for kind in KINDS])[:, None]
        chosen = chosen & (steps.contrast() > LIKELY)
        # A delay that is not counted from the band's centre turns the phase there.
        chosen[2] |= self.of_all_phases | (chosen[0] & (steps.contrast()[2] > LIKELY))
        return chosen

    def alignment(self, steps: Steps, tones: int) -> Tensor:
        """The factors ``[user, subframe, subcarrier]`` that make each sounding match the last."""
        chosen, sizes = self.taken_out(steps), steps.sizes.clone()
        # A missed sounding takes the factor of the one before, which the regular steps carry on.
        sizes += steps.regular * ((steps.gaps == 0).to(sizes) - (steps.gaps - 1).clamp(min=0))
        sizes = sizes * chosen[..., None]
        sizes[2] += self.offset * ~chosen[2, :, None]
        return _factors(pad(sizes, (0, 1)).flip(2).cumsum(2).flip(2), tones)

    def ahead(self, steps: Steps, tones: int, horizons: Tensor) -> tuple[Tensor, Tensor]:
        """What the steps are expected to do by the horizons.

        Returns:
            The factors ``[user, horizon, subcarrier]``, and the correlation
            ``[user, horizon, 1]`` that the jumps to come will leave.
        """
        chosen = self.taken_out(steps)
        regular = steps.regular * chosen[..., None] * self.goes_on
        regular[2] += self.offset * ~chosen[2, :, None]
        lags = (horizons.ceil().long() - 1).clamp(0, len(self.persistence) - 1)
        shares = torch.tensor(self.persistence, dtype=regular.dtype)[lags].expand(
            len(steps.gaps), -1
        )
        return _factors(regular * horizons, tones), shares.where(chosen.any(0)[:, None], 1)[
            ..., None
        ]


def jumping_kinds(steps: Steps, is_wideband: bool) -> tuple[str, ...]:
    """Those that more users show than movement explains."""
    contrast, found = steps.contrast()[:, (steps.gaps > 0).any(1)], []
    for kind, ratios, clear, chance in zip(
        KINDS, contrast, CLEAR, CHANCES[is_wideband], strict=True
    ):
        # A jump that is four times as clear is four times as rare by chance.
        odds = min(
            bdtrc(int((ratios > clear * factor).sum()) - 1, len(ratios), chance / factor)
            for factor in (1, 4, 16, 64)
        )
        found += [kind] * bool(odds < FALSE_ALARM)
    return tuple(found)


def with_outlook(jumps: Jumps, steps: Steps, tones: int) -> Jumps:
    """With what the users who jump show of the jumps to come."""
    chosen = jumps.taken_out(steps)
    users = chosen.any(0) & ((steps.gaps > 0).sum(1) > 1)
    if not users.any():
        return jumps
    losses, gaps = (steps.losses * chosen[..., None]).sum(0)[users], steps.gaps[users]
    large = losses > (0.1 * losses.amax(1)).maximum(steps.change[users])[:, None]
    # Of two phase steps, one always passes for the regular one.
    are_rare = bool(large.sum(1).double().mean() <= 1.25)
    are_rare &= gaps.shape[1] > 2 or "phase" not in jumps.kinds
    sizes = (steps.sizes * chosen[..., None])[:, users]
    # Each step is foretold by the others, so that a chance likeness does not count.
    others = sizes.sum(2, keepdim=True) - sizes
    others = others / (gaps.sum(1, keepdim=True) - gaps).clamp(min=1)
    turns = phasor(sizes[2]) * (gaps == 1)
    others[1], others[2] = 0, (turns.sum(1, keepdim=True) - turns).angle()
    held, carried = (_kept(left, gaps, tones) for left in (sizes, sizes - gaps * others))
    goes_on = carried[0] > held[0] or (are_rare and gaps.shape[1] > 2)
    return replace(jumps, goes_on=goes_on, persistence=max(held, carried), are_rare=are_rare)


def _kept(sizes: Tensor, gaps: Tensor, tones: int) -> tuple[float, ...]:
    """The correlation that these steps leave at the first few lags."""
    sums, kept = pad(sizes.cumsum(2), (1, 0)), []
    arrived = pad(gaps > 0, (1, 0), value=True)
    for lag in range(1, max(2, min(sizes.shape[2], 5))):
        delay, gain, phase = (sums[..., lag:] - sums[..., :-lag])[:, arrived[:, lag:]]
        values = torch.sinc(delay * tones) * phase.cos() / gain.cosh()
        mean, doubt = float(values.mean()), float(values.var(correction=0)) / len(values)
        kept.append(max(LEAST_PERSISTENCE, mean - 2 * doubt / max(mean, 1e-9)))
    return tuple(kept)


def _delays(cross: Tensor) -> Tensor:
    """The peak of the cross-spectrum's transform, in turns per subcarrier: ``[user, step]``."""
    tones = cross.shape[-1]
    candidates = torch.fft.fftfreq(_OVERSAMPLING * tones, dtype=torch.float64)
    fits = torch.fft.fft(cross, len(candidates)).abs() * (1 - candidates.abs())  # A comb repeats.
    delay, across = candidates[fits.argmax(-1)], 2 * math.pi * _from_centre(tones)
    for _ in range(2 * (tones > 1)):  # Newton's method on the peak's height.
        turned = cross * _turned(-delay, tones)
        turned = turned * turned.sum(-1, keepdim=True).sgn().conj()
        step = (turned.imag * across).sum(-1) / (turned.real * across**2).sum(-1).clamp(min=1e-9)
        delay = delay + step.clamp(-0.5 / len(candidates), 0.5 / len(candidates))
    return delay


def _medoid(angles: Tensor, gaps: Tensor, bias: float) -> Tensor:
    """The most central of each user's single steps and 0. ``bias`` favours 0 in a tie."""
    every = math.ceil(max(1, angles.shape[1]) / MAX_SUBFRAMES)  # The work grows with the square.
    angles, gaps = angles[:, ::every], gaps[:, ::every]
    points, counts = pad(angles, (1, 0)), pad(gaps == 1, (1, 0), value=True)
    distances = ((phasor(points)[:, None] - phasor(points)[..., None]).abs() * counts[:, None]).sum(
        2
    )
    distances[:, 0] *= 1 - bias
    return points.gather(1, distances.where(counts, math.inf).argmin(1, keepdim=True))


def _factors(sizes: Tensor, tones: int) -> Tensor:
    delay, gain, phase = sizes
    return torch.polar(gain.exp(), phase)[..., None] * _turned(delay, tones)


def _turned(delay: Tensor, tones: int) -> Tensor:
    return phasor(2 * math.pi * delay[..., None] * _from_centre(tones))


def _from_centre(tones: int) -> Tensor:
    return torch.arange(tones, dtype=torch.float64) - (tones - 1) / 2
