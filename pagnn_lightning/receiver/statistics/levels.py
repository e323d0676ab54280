"""What the powers of the soundings show before the noise is known.

A step of the receiver's gain scales a sample's signal and noise alike, and leaves its soundings
coherent. A burst of interference or a lost sounding is far from its user's usual power, and has
nothing in common with its neighbours.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.radio.measures import summed_power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.steps import Steps, foretold
from pagnn_lightning.receiver.statistics.users import each_user


@dataclass(frozen=True)
class Levels:
    """Both broadcast against SRS with five axes.

    Attributes:
        gains: The receiver's amplitude at each sounding, over that at the last.
        outliers: 1 for a sounding under a burst, −1 for one that is lost, and otherwise 0.
    """

    gains: Tensor
    outliers: Tensor

    @classmethod
    def of(cls, srs: Tensor) -> "Levels":
        samples, _, count, subframes, _ = srs.shape
        if subframes < thresholds.MIN_SOUNDINGS or not samples:
            return NO_LEVELS
        users = each_user(srs)
        logs = _powers_and_entries(users)[
            0
        ].log()  # [user, subframe], and NaN where nothing arrived.
        spread = logs.nan_to_num(-math.inf).amax(1) - logs.nan_to_num(math.inf).amin(1)
        if not (spread > math.log(thresholds.CLEAR_RATIO)).any():
            return NO_LEVELS
        amplitudes = (logs.nanmean(1) / 2).exp().nan_to_num(1)
        steps = Steps.of(users * (1 / amplitudes)[:, None, None, None], noise_power=0)
        log_gains = _log_gains(steps, samples)
        outliers = _outliers(logs - 2 * log_gains.repeat_interleave(count, 0), steps)
        return cls(log_gains.exp()[:, None, None, :, None], outliers.view(samples, 1, count, -1, 1))

    def removed(self, srs: Tensor) -> Tensor:
        """The SRS at the gain of its last sounding, with zeros for the outliers."""
        if self is NO_LEVELS:
            return srs
        return srs * ((self.outliers == 0) / self.gains)


NO_LEVELS = Levels(torch.ones(1, 1, 1, 1, 1, dtype=torch.float64), torch.zeros(1, 1, 1, 1, 1))


def _powers_and_entries(users: Tensor) -> tuple[Tensor, Tensor]:
    """Each sounding's mean power, or NaN if it is zero, and its entries: ``[user, subframe]``."""
    of_tones = summed_power(users, 1)
    entries = of_tones.count_nonzero(2) * users.shape[1]
    return of_tones.sum(2) / entries, entries


def empty_soundings(users: Tensor, noise_margin: float) -> Tensor:
    """``[user, subframe]``: those that hold only noise, where their user's others hold far more.

    The SRS is in units of the noise, whose log may be off by ``noise_margin``.
    """
    powers, entries = _powers_and_entries(users)
    signals = (powers - 1).nan_to_num(-math.inf)
    scatter = entries.clamp(min=1).rsqrt()
    is_noise = signals < noise_margin + thresholds.CANDIDATE_SIGMAS * scatter
    most_signal = noise_margin + thresholds.SIGMAS * scatter
    has_fallen = signals.amax(1, keepdim=True) > thresholds.OUTLIER_RATIO * most_signal
    return is_noise & has_fallen & (entries > 0)


def far_from_last(users: Tensor) -> Tensor:
    """``[user, subframe]``: the soundings whose power is an outlier beside their user's last."""
    logs = _powers_and_entries(users)[0].log()
    last = (logs.isfinite() * torch.arange(logs.shape[1])).argmax(1, keepdim=True)
    return (logs - logs.gather(1, last)).abs() > math.log(thresholds.OUTLIER_RATIO)


def _log_gains(steps: Steps, samples: int) -> Tensor:
    """``[sample, subframe]``. A step counts if most users of its sample have it."""
    sizes, votes = steps.sizes[1], _votes(steps, samples)

    def voted(values: Tensor) -> Tensor:
        return values.where(votes, math.nan).unflatten(0, (samples, -1))

    sudden = voted(sizes * ~foretold(steps))
    common = sudden.nanquantile(0.5, 1)
    # Movement goes on during a step, about as it does beside it.
    natural = voted(sizes).nanquantile(0.5, 1)
    usual = natural.abs().nanmedian(1, keepdim=True).values
    is_large = 2 * common.abs() > math.log(thresholds.CLEAR_RATIO)
    is_large &= common.abs() > thresholds.CLEAR_RATIO * usual
    # Half of an even count of users are not most of them, so the lower median must show it too.
    lower_median = sudden.abs().nanmedian(1).values
    found = is_large & (thresholds.SAME_RATIO * lower_median > common.abs())
    beside = pad(natural.where(~is_large, math.nan), (1, 1), value=math.nan)
    movement = torch.stack([beside[:, :-2], beside[:, 2:]]).nanmean(0).nan_to_num(0)
    jumps = (common - movement).where(found, 0)
    return -pad(jumps, (0, 1)).flip(1).cumsum(1).flip(1)


def _votes(steps: Steps, samples: int) -> Tensor:
    """Whether each ``[user, step]`` tells of the receiver's gain.

    A gain leaves the coherence as it was. A burst or a sounding of only noise does not, though on
    a small array it often keeps some by chance. So the part that is lost is compared too.
    """
    coherence, is_step = steps.coherence.square(), steps.gaps > 0
    lost = (1 - coherence).clamp(min=thresholds.NEGLIGIBLE_LOSS)
    least_lost = lost.amin(1, keepdim=True) * steps.gaps.square()
    is_intact = lost < thresholds.OUTLIER_RATIO * least_lost

    coherence, is_step, is_intact = (
        part.unflatten(0, (samples, -1)) for part in (coherence, is_step, is_intact)
    )
    typical = coherence.where(is_step, math.nan).nanquantile(0.5, 1, keepdim=True).nan_to_num(0)
    least_coherence = thresholds.EXPLAINED_SHARE * typical.amax(2, keepdim=True)
    votes = is_intact & (coherence > least_coherence)
    has_quorum = 2 * votes.sum(1, keepdim=True) >= is_step.sum(1, keepdim=True)
    return (votes & has_quorum & (typical > least_coherence)).flatten(0, 1)


def _outliers(logs: Tensor, steps: Steps) -> Tensor:
    """From each sounding's log power, ``[user, subframe]``."""
    limit = math.log(thresholds.OUTLIER_RATIO)
    # Of an even count's two medians, the usual power is nearest to that of the last sounding.
    lower = logs.nanmedian(1, keepdim=True).values
    upper = -(-logs).nanmedian(1, keepdim=True).values
    excess = logs - logs[:, -1:].fmax(lower).minimum(upper)
    signs = excess.sign().where(excess.abs() > limit, 0)

    # A single sounding that is far from both of its neighbours needs no other proof.
    rises = (2 * steps.sizes[1]).where(steps.gaps > 0, math.nan)
    over_earlier, over_later = pad(rises, (1, 0), value=math.nan), pad(-rises, (0, 1))
    is_alone = ~(signs * over_earlier < limit) & (signs * over_later > limit)

    coherence = steps.coherence.square()
    own = pad(coherence, (1, 0)).maximum(pad(coherence, (0, 1)))
    is_incoherent = own < thresholds.EXPLAINED_SHARE * coherence.amax(1, keepdim=True)
    return signs * (is_alone | is_incoherent)
