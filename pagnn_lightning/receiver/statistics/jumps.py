"""Jumps of a user's timing, gain and phase, and what they will do next.

Oscillators, power control and the timing advance change all of a user's ports alike. That changes
no best precoder, but a predictor takes it for movement. Movement changes the ports unalike too, and
is smooth. So steps are jumps only where they are far larger than the rest of the change, and no
backtest on their neighbours foretells them.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.statistics.significance import TINY, median, proven_weight
from pagnn_lightning.receiver.statistics.steps import KINDS, Steps, factors_of, foretold

LEAST_KEPT = 0.05  # A prediction keeps its direction, however little its phase is known.


def losses_of(steps: Steps, largest_turn: float = 0.0) -> Tensor:
    """The correlation that each kind of step costs, ``[kind, user, step]``.

    Args:
        steps: Without any frequency offset.
        largest_turn: A phase step of up to so many radians a subframe is movement.
    """
    _, gain, phase = steps.sizes
    is_too_fast = phase.abs() > largest_turn * steps.gaps
    turned = steps.coherence.clamp(max=1) * (1 - phase.cos()) * is_too_fast
    return torch.stack([steps.coherence - steps.correlation.abs(), gain.cosh() - 1, turned])


def chances_of_movement(steps: Steps, largest_turn: float) -> dict[str, float]:
    """For each kind, the chance that movement alone gives the users' contrasts.

    A user's contrast is its mean loss over the most that its movement and the noise would cost.
    """
    losses, (rest, doubt) = losses_of(steps, largest_turn), _rest_and_doubt(steps)
    natural = rest.expand(len(KINDS), -1)
    has_neighbours = steps.gaps.shape[1] > 1
    if has_neighbours:
        # Of the gain and the phase, only what the steps beside do not foretell is counted. For
        # movement that is a second difference, which falls with the square of the whole change.
        whole_change = rest + steps.mean(losses.sum(0))
        unforetold = rest.minimum(2 * whole_change.square())
        natural = torch.stack([rest, unforetold, unforetold])
        is_foretold = foretold(steps)
        is_mostly_smooth = steps.mean(is_foretold) >= steps.mean(~is_foretold)
        losses[1:] *= ~(is_foretold | is_mostly_smooth[:, None])
    contrasts = (steps.mean(losses) / (natural + doubt))[:, steps.gaps.any(1)]

    found = {}
    for kind, of_users in zip(KINDS, contrasts, strict=True):
        # A single step has no backtest, and a strong path's own Doppler shift looks the same. So
        # most users must show it.
        if has_neighbours or median(of_users) > thresholds.SAME_RATIO:
            found[kind] = _chance_of(of_users.numpy(), kind)
        else:
            found[kind] = 1.0
    return found


def _chance_of(contrasts: np.ndarray, kind: str) -> float:
    """The least chance that so many users are as far out as the first, the second and so on."""
    natural = thresholds.NATURAL_CONTRAST
    if kind == "timing":
        natural = thresholds.NATURAL_TIMING_CONTRAST
    chances = np.sort(natural / contrasts.clip(min=natural))
    chances = chances[chances < thresholds.MAX_VOTING_CHANCE]
    return float(bdtrc(np.arange(len(chances)), len(contrasts), chances).min(initial=1))


def _rest_and_doubt(steps: Steps) -> tuple[Tensor, Tensor]:
    """The correlation that each user loses without its steps, and what the noise may add."""
    # The signal's power is known only as well as the noise's.
    doubt = thresholds.GIVEN_NOISE_DOUBT / steps.signal.clamp(min=TINY)
    doubt = steps.mean(doubt + thresholds.SIGMAS * steps.variance) + thresholds.NEGLIGIBLE_LOSS
    return steps.mean(1 - steps.coherence.clamp(max=1)), doubt


def offsets_of(steps: Steps, kinds: tuple[str, ...], tones: int) -> tuple[Tensor, Tensor]:
    """What the jumps of these kinds have done to each sounding, relative to its user's last.

    Returns:
        The factors ``[user, subframe, subcarrier]``, and whether a user has any such jumps.
    """
    chosen = taken_out(steps, kinds)
    sizes = pad(steps.sizes * chosen[..., None], (0, 1))
    return factors_of(-sizes.flip(2).cumsum(2).flip(2), tones), chosen.any(0)


def taken_out(steps: Steps, kinds: tuple[str, ...]) -> Tensor:
    """Whether each kind of step is taken out of each user's SRS, ``[kind, user]``.

    It is for these ``kinds``, unless the rest of that user's change is clearly the larger.
    """
    if not kinds:
        return torch.zeros(len(KINDS), len(steps.gaps), dtype=torch.bool)
    rest, doubt = _rest_and_doubt(steps)
    is_likely = thresholds.CLEAR_RATIO * steps.mean(losses_of(steps)) > rest + doubt
    chosen = torch.tensor([kind in kinds for kind in KINDS])[:, None] & is_likely
    chosen[2] |= chosen[0] & is_likely[2]  # A delay that is counted from elsewhere turns the phase.
    return chosen


@dataclass(frozen=True)
class Outlook:
    """How a user's offset at one horizon follows from those so far.

    Attributes:
        weights: Those of the candidates in :func:`_candidates`. Their sum is below 1 as far as
            the phase can't be foretold.
        error: The mean squared error that is left.
    """

    weights: tuple[float, ...] = (1.0, 0.0, 0.0)
    error: float = 0.0

    @classmethod
    def of(cls, offsets: Tensor, is_new: Tensor, horizon: float) -> "Outlook":
        """Backtest the candidates on all the users who jump.

        Args:
            offsets: Theirs, ``[user, subframe, subcarrier]``.
            is_new: Whether each sounding but the first has arrived, ``[user, step]``.
            horizon: In subframes.
        """
        lag = min(max(1, math.ceil(horizon)), offsets.shape[1] - 1)
        tested = is_new[:, lag - 1 :]
        if not tested.any():
            return cls()
        size = offsets[:, :-lag].abs().maximum(offsets[:, lag:].abs())
        candidates = (_candidates(offsets, lag)[:, :, :-lag] / size)[:, tested]
        targets = (offsets[:, lag:] / size)[tested]
        weights, guess = torch.tensor(cls.weights, dtype=torch.float64), candidates[0]
        for number in range(1, len(candidates)):
            toward, error = candidates[number] - guess, targets - guess
            sums = (error * toward.conj()).real.mean(), power(toward).mean(), power(error).mean()
            weight = proven_weight(*sums, count=len(targets) / 2).clamp(max=1 - LEAST_KEPT)
            guess, weights = guess + weight * toward, weights * (1 - weight)
            weights[number] = weight

        # The jumps are proven already, so shrinking towards zero need only beat its standard error.
        # Only their phases count, since a step down of the gain foretells no other.
        phases = offsets.sgn()
        guessed = torch.einsum("c,cutf->utf", weights.to(phases), _candidates(phases, lag))
        guessed = guessed[:, :-lag][tested]
        error = phases[:, lag:][tested] - guessed
        sums = -(error * guessed.conj()).real.mean(), power(guessed).mean(), power(error).mean()
        kept = (1 - proven_weight(*sums, count=len(targets) / 2, sigmas=1)).clamp(min=LEAST_KEPT)
        return cls(tuple((kept * weights).tolist()), float(power(targets - kept * guess).mean()))

    def expected(self, offsets: Tensor, horizon: float) -> Tensor:
        """Each user's offset at the horizon, ``[user, subcarrier]``."""
        latest = _candidates(offsets, math.ceil(horizon))[:, :, -1]
        return torch.einsum("c,cuf->uf", latest.new_tensor(self.weights), latest)


def _candidates(offsets: Tensor, lag: int) -> Tensor:
    """Guesses of the offset ``lag`` subframes after each: ``[candidate, user, subframe, tone]``.

    They are the same offset, its last step repeated, and the mean so far.
    """
    steps = pad((offsets[:, 1:] / offsets[:, :-1]).sgn(), (0, 0, 1, 0), value=1)
    means = offsets.cumsum(1) / torch.arange(1, offsets.shape[1] + 1)[:, None]
    return torch.stack([offsets, offsets * steps**lag, means])
