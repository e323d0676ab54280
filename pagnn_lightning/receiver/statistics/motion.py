"""How fast the users move, and a frequency offset that they share.

Under Jakes' model neighbouring subframes have the correlation J₀(2πν), for a largest Doppler shift
of ν cycles per subframe.
"""

import cmath
import math
from dataclasses import dataclass

import torch
from scipy.optimize import brentq
from scipy.special import j0, stdtrit
from torch import Tensor

from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.significance import quantile
from pagnn_lightning.receiver.statistics.steps import Steps

USER_SCATTER = 0.354  # Of the ν that one user shows, relative to ν, if it has a single ray.
SPREAD_SHARE = 0.75  # Of a clustered channel's change, what is left without its mean phase step.
FASTEST = 0.6  # Cycles per subframe. J₀ falls steadily up to here.
CEILING = 3  # Users count by their power, which is unbiased, up to so many times the median one's.


@dataclass(frozen=True)
class Motion:
    """What the SRS shows of its channel's change. Shifts are in cycles per subframe.

    Attributes:
        doppler: The largest Doppler shift to predict for.
        least: The lowest that it can be, with ``most`` the highest.
        fastest: The least that the fastest user's own shift can be.
        differs: Whether some users move far faster than others.
    """

    doppler: float
    least: float
    most: float
    fastest: float = 0.0
    differs: bool = False

    @property
    def is_rough(self) -> bool:
        """Whether soundings far apart show less speed than neighbouring ones prove.

        The steps of movement add up over time, and jumps do not.
        """
        return self.doppler < self.least

    def contradicts(self, doppler: float) -> bool:
        return not self.least <= doppler <= self.most


def frequency_offset(steps: Steps, distinct_users: float) -> float:
    """The phase step that all users share, in radians per subframe, or 0 if they show none."""
    weights = _weights(steps) * (steps.gaps == 1)
    products = torch.polar(steps.coherence * weights, steps.sizes[2]).sum(1)
    products = products[products != 0]
    if len(products) < 2:
        return 0.0
    total = complex(products.sum())
    offset = cmath.phase(total)
    sizes, deviations = products.abs(), (products * cmath.exp(-1j * offset)).angle()
    count = float(sizes.sum() ** 2 / sizes.square().sum()) * min(1, distinct_users / len(products))
    if count < 2 or 1 - math.cos(offset) < thresholds.NEGLIGIBLE_LOSS:
        return 0.0
    variance = float((sizes * deviations.square()).sum() / sizes.sum()) / (count - 1)
    # Fast users' steps lie all around the circle, and their mean direction says nothing.
    has_direction = abs(total) > thresholds.EXPLAINED_SHARE * float(weights.sum())
    limit = -stdtrit(count - 1, thresholds.FALSE_ALARM / 2)  # Student's t
    return offset if has_direction and abs(offset) > limit * math.sqrt(variance) else 0.0


def measure_motion(
    steps: Steps,
    jumps: tuple[str, ...],
    noise_error: float,
    noise_margin: float,
    distinct_users: float,
    has_history: bool,
) -> Motion | None:
    """The motion, or None if there is too little signal to show any.

    Args:
        steps: Without any frequency offset.
        jumps: The kinds of them that are no movement. They are left out for all the users, since
            those whose jumps happen to be small are no fair sample.
        noise_error: The standard error of the noise power's log.
        noise_margin: How far off that log may be at most.
        distinct_users: At most this many of the users move independently.
        has_history: Whether the model will get more than two soundings.
    """
    weights = _weights(steps)
    if not weights.any():
        return None
    weights = weights / weights.sum()
    changes = _changes(steps, jumps)

    # The noise enters a change through its own power, and through its product with that change.
    noise_shares = 1 / steps.signal.clamp(min=1e-9)
    variances = steps.variance * (changes.clamp(0, 1) + noise_shares.clamp(max=1))
    change, noise_share = float((weights * changes).sum()), float((weights * noise_shares).sum())
    sampling_error = math.sqrt(float((weights.square() * variances).sum()))
    error = math.hypot(sampling_error, noise_error * noise_share)
    if has_history:  # A longer history reveals a speed that each of its steps hides.
        doppler = _doppler_at(max(change, 0) + error)
    elif change > error:  # It is shrunk as James and Stein would.
        doppler = _doppler_at(change - error**2 / change)
    else:
        doppler = 0.0

    of_users = weights.sum(1)
    count = min(1, distinct_users / len(weights)) / float(of_users.square().sum())
    share = thresholds.SIGMAS * USER_SCATTER / math.sqrt(max(1, count)) + thresholds.DOPPLER_DOUBT
    doubt = thresholds.SIGMAS * sampling_error + noise_margin * noise_share
    most = _doppler_at(change + doubt) / (1 - share) if share < 1 else math.inf
    # Beyond its first zero J₀ tells little, and a jump takes a strong path's movement with it.
    if most >= FASTEST / 2 or _hides_phase(jumps):
        most = math.inf

    is_seen = of_users > 0
    own_changes = steps.mean(changes)[is_seen]
    own_doubts = steps.mean(variances.sqrt() + noise_margin * noise_shares)[is_seen]
    slow, fast = quantile(own_changes + own_doubts, 0.25), quantile(own_changes, 0.75)
    differs = fast > thresholds.OUTLIER_RATIO * max(slow, thresholds.NEGLIGIBLE_LOSS)
    surest_changes = own_changes - thresholds.CANDIDATE_SIGMAS * own_doubts
    fastest = _doppler_at(float(surest_changes.max()))
    return Motion(doppler, _doppler_at(change - doubt) / (1 + share), most, fastest, differs)


def change_at(doppler: float) -> float:
    """One less the correlation of neighbouring subframes."""
    return 1 - float(j0(2 * math.pi * min(doppler, FASTEST)))


def _doppler_at(change: float) -> float:
    change = min(max(change, 0), change_at(FASTEST))
    return float(brentq(lambda doppler: change_at(doppler) - change, 0, FASTEST))


def _changes(steps: Steps, jumps: tuple[str, ...]) -> Tensor:
    """The correlation that movement costs in one subframe, by each ``[user, step]``."""
    _, gain, _ = steps.sizes
    if _hides_phase(jumps):
        size = steps.coherence if "timing" in jumps else steps.correlation.abs()
        kept, share = size - steps.variance / 4, SPREAD_SHARE  # Noise raises a size by that much.
    else:
        kept, share = steps.correlation.real, 1.0
    if "gain" not in jumps:
        kept = kept / gain.cosh()
    return (1 - kept) / share / steps.gaps.clamp(min=1).square()


def _hides_phase(jumps: tuple[str, ...]) -> bool:
    """A delay that is counted from elsewhere than the band's centre turns the phase too."""
    return "phase" in jumps or "timing" in jumps


def _weights(steps: Steps) -> Tensor:
    """Each step's weight in a mean over all users. One across a gap hardly counts."""
    strengths = steps.mean(steps.signal)
    if not strengths.any():
        return steps.signal
    ceiling = CEILING * strengths[strengths > 0].median()
    scales = (ceiling / strengths.clamp(min=1e-30)).clamp(max=1)
    return steps.signal * scales[:, None] / steps.gaps.clamp(min=1) ** 4
