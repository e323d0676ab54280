"""Choosing each user's prediction between the model's and holding, by a backtest on its own SRS.

With a known noise power the model is the better guess, so holding has to prove its share, and only
users whose prediction is in doubt are tested. With an unknown one, the model may take noise for
motion. So the two are blended, and for every user either one may prove a larger share.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import power, summed_power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.holding import Holding, blended_error
from pagnn_lightning.receiver.statistics.significance import (
    TINY,
    independent_entries,
    proven_weight,
)

BAND_SHARE, TESTED_SOUNDINGS = 0.25, 8  # The backtest takes so much of the band and the history.
HELD_SOUNDINGS = 16  # The error of holding is measured in so many.
UNPROVEN_WEIGHT = 0.4  # The model's if the noise is unknown, unless the backtest proves another.
# A model that states over this share of the power as its error knows less still. It is shrunk by
# the excess, up to the limit.
TRUSTED_ERROR_SHARE, MAX_SHRINKAGE = 0.5, 0.3
Predict = Callable[[Observation], Estimate]


@dataclass(frozen=True)
class Verdict:
    """What to make of each user's prediction.

    Attributes:
        weight: That of the model, ``[sample, 1, user, horizon, 1]``.
        factor: That on its stated error variance, likewise.
        held: What is added to its weighted mean, in that mean's shape.
        fails: Whether the SRS has shown holding to be better, ``[sample, user]``.
    """

    weight: Tensor
    factor: Tensor
    held: Tensor
    fails: Tensor

    def on_estimate(self, estimate: Estimate) -> Estimate:
        mean = self.weight * estimate.mean + self.held
        return Estimate(mean, self.factor * estimate.error_variance)

    def on_posterior(self, posterior: Prediction) -> Prediction:
        """A precoder gains by a corrected variance only where the model's was far off."""
        mean = self.weight * posterior.mean.unsqueeze(Axis.SUBFRAME) + self.held
        matters = (self.factor > thresholds.CLEAR_RATIO) | _is_mostly_held(self.weight)
        covariance = self.factor.where(matters, 1)[:, 0] * posterior.error_covariance
        return Prediction(mean.squeeze(Axis.SUBFRAME), covariance)


class _Backtest(NamedTuple):
    """Each has one value for each tested user.

    Attributes:
        weight: That of the model.
        factor: That on its stated error variance.
        stated: That variance.
    """

    weight: Tensor
    factor: Tensor
    stated: Tensor


def judge_prediction(
    estimate: Estimate,
    observation: Observation,
    horizons: Sequence[float],
    predict: Predict,
    is_noise_known: bool = True,
) -> Verdict:
    """Weigh the model's ``estimate`` at these horizons against holding.

    ``predict`` is the model, which the backtest gives the soundings before the last.
    """
    srs, noise_power = observation.sounded_srs(), observation.noise_power
    subframes = srs.shape[Axis.SUBFRAME]
    holding = Holding.of(
        srs[:, :, :, -HELD_SOUNDINGS:], noise_power, [*horizons], observation.doppler
    )
    sounded = srs.any((Axis.ANTENNA, Axis.SUBFRAME), keepdim=True)
    entries = srs.shape[Axis.ANTENNA] * sounded.sum(Axis.SUBCARRIER, keepdim=True)
    stated = _mean(estimate.error_variance, sounded).to(srs.real).clamp(min=TINY)

    held = holding.share * holding.latest
    distance = _mean(_over_ports(estimate.mean - held), sounded)

    usual_weight = 1 if is_noise_known else UNPROVEN_WEIGHT
    weight = torch.full_like(stated, usual_weight)
    factor, shrinkage = torch.ones_like(stated), torch.zeros_like(stated)
    if subframes >= thresholds.MIN_SOUNDINGS:
        # A posterior mean's error is orthogonal to its distance from any other guess, so the two
        # add up to that guess's error.
        sampling_error = thresholds.CANDIDATE_SIGMAS * entries.clamp(min=1).rsqrt()
        implied_error = (distance + stated) * (1 + sampling_error)
        is_in_doubt = implied_error > thresholds.MAX_IMPLIED_ERROR * holding.shrunk_error
        chosen = is_in_doubt.any(Axis.SUBFRAME)[:, 0, :, 0] | (not is_noise_known)
        if chosen.any():
            tested = _backtest(_alone(_cut_down(observation), chosen), predict, usual_weight)
            weight, factor = _carried_over(tested, chosen, stated, subframes, is_noise_known)
            # What a model gets wrong in one subframe, it gets wrong again in each further one.
            weight = weight ** stated.new_tensor(horizons).clamp(min=1)[:, None]
        shrinkage = (stated / holding.strength - TRUSTED_ERROR_SHARE).clamp(0, MAX_SHRINKAGE)

    # The backtest can't see what the last sounding does to the model.
    most_error = holding.most_error.minimum(holding.strength + noise_power)
    ratio = distance.maximum(stated) / most_error * (entries > 0)
    weight = weight * (ratio <= thresholds.CLEAR_RATIO)
    if not is_noise_known:  # Nor is a guess trusted that is further from holding than zero is.
        weight = weight * (distance < _mean(_over_ports(holding.latest), sounded))
    # Where most users of a sample fail, the others lose the benefit of the doubt.
    is_suspect = _is_mostly_held(weight.mean(Axis.USER, keepdim=True))
    weight = weight * ~(is_suspect & (ratio > thresholds.MAX_ERROR_RATIO))

    error = blended_error(weight, factor * stated, holding.shrunk_error)
    fails = _is_mostly_held(weight).any(Axis.SUBFRAME)[:, 0, :, 0] & is_noise_known
    return Verdict(weight * (1 - shrinkage), error / stated, (1 - weight) * held, fails)


def _carried_over(
    tested: _Backtest, chosen: Tensor, stated: Tensor, subframes: int, is_noise_known: bool
) -> tuple[Tensor, Tensor]:
    """Every user's weight and factor, from the backtest of the ``chosen`` ones."""

    def of_all_users(values: Tensor) -> Tensor:
        ones = stated.new_ones(chosen.shape)
        return ones.masked_scatter(chosen, values.to(stated))[:, None, :, None, None]

    weight, factor, tested_stated = map(of_all_users, tested)
    if not is_noise_known:
        return weight, factor
    # The backtest is of a weaker model, with less of the SRS. Its failures count as far as the real
    # one has the same history and states the same error.
    relevance = (stated / tested_stated).clamp(max=1) * min(1, TESTED_SOUNDINGS / subframes)
    return 1 - relevance * (1 - weight), factor**relevance


def _backtest(part: Observation, predict: Predict, usual_weight: float) -> _Backtest:
    """The model and holding each predict the last sounding from those before it."""
    srs, noise_power = part.sounded_srs(), part.noise_power
    earlier = part.rearranged(lambda values: values[:, :, :, :-1])
    predicted = predict(replace(earlier, sounded=part.mask()[..., :-1, :], horizon=1))
    holding = Holding.of(srs[:, :, :, :-1], noise_power, [1], part.doppler)
    target = srs[:, :, :, -1:]
    known = (target != 0) & (holding.latest != 0)
    # From a single sounding the model is tested on another task than it has to do.
    arrived = srs[:, :, :, :-1].any((Axis.ANTENNA, Axis.SUBCARRIER), keepdim=True)
    is_tested = known.any((Axis.ANTENNA, Axis.SUBCARRIER), keepdim=True)
    is_tested &= arrived.sum(Axis.SUBFRAME, keepdim=True) > 1

    held = holding.share * holding.latest
    usual = usual_weight * predicted.mean + (1 - usual_weight) * held
    error = (target - usual) * known
    count = independent_entries(error.movedim(Axis.ANTENNA, -2))[:, None, :, :, None]

    def proven_share(rival: Tensor) -> Tensor:
        toward = (rival - usual) * known
        gain, distance = _mean((error * toward.conj()).real, known), _mean(power(toward), known)
        return proven_weight(gain, distance, _mean(power(error), known), count) * is_tested

    weight = usual_weight * (1 - proven_share(held))
    weight = weight + (1 - usual_weight) * proven_share(predicted.mean)

    # The target's own noise, and a doubt about its power, bound how well an error can be read.
    seen = _mean(power(target - predicted.mean), known)
    stated = _mean(predicted.error_variance, known).clamp(min=TINY)
    sampling_error = thresholds.CANDIDATE_SIGMAS * seen * count.rsqrt()
    margin = sampling_error + thresholds.MEASURED_NOISE_DOUBT * noise_power
    real, ratio = seen - noise_power, thresholds.MAX_ERROR_RATIO
    is_off = (real - margin > ratio * stated) | ((real + margin) * ratio < stated)
    factor = real.maximum(margin) / stated
    return _Backtest(weight, factor.where(is_off & is_tested, 1), stated)


def _cut_down(observation: Observation) -> Observation:
    """The latest soundings on a part of the band, which take a fraction of the time."""
    mask = observation.mask()
    widest, ever = mask.sum(-1).amax(-1), mask.any(Axis.SUBFRAME).sum(-1)
    used = mask.flatten(0, -2).any(0).nonzero()[:, 0]
    soundings, band = TESTED_SOUNDINGS, slice(None)
    if (widest < thresholds.MIN_WHOLE_SHARE * ever).any():
        soundings *= 2  # Users who hop have no part in common, and sound each part less often.
    elif len(used):
        share = max(BAND_SHARE, thresholds.MIN_TONES / int(widest.max()))
        count = min(len(used), math.ceil(share * len(used)))
        band = slice(int(used[0]), int(used[count - 1]) + 1)
    part = observation.rearranged(lambda values: values[..., -soundings:, band])
    return replace(part, sounded=mask[..., -soundings:, band])


def _alone(observation: Observation, chosen: Tensor) -> Observation:
    """Each of the ``chosen`` ``[sample, user]`` as a sample of its own."""

    def picked(values: Tensor) -> Tensor:
        return values.transpose(1, 2)[chosen.to(values.device)].unsqueeze(Axis.USER)

    sounded = picked(observation.mask())
    return replace(observation.rearranged(picked), sounded=sounded, user_antennas=1, streams=1)


def _is_mostly_held(weight: Tensor) -> Tensor:
    return 1 - weight > weight


def _over_ports(values: Tensor) -> Tensor:
    """Their mean power, with an axis of length 1 for the ports."""
    return summed_power(values, Axis.ANTENNA)[:, None] / values.shape[Axis.ANTENNA]


def _mean(values: Tensor, chosen: Tensor) -> Tensor:
    """Over the chosen ports and subcarriers of each user and subframe."""
    values, chosen = torch.broadcast_tensors(values, chosen)
    axes = (Axis.ANTENNA, Axis.SUBCARRIER)
    return (values * chosen).sum(axes, keepdim=True) / chosen.sum(axes, keepdim=True).clamp(min=1)
