"""Choosing each user's prediction between the model's and holding, by a backtest on its own SRS.

With a known noise power the model is the better guess, so holding has to prove its share. With an
unknown one, the model may take noise for motion, so it has to prove its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.holding import Holding, blended_error
from pagnn_lightning.receiver.statistics.significance import independent_entries, proven_weight

BAND_SHARE, MAX_SOUNDINGS = 0.25, 16  # The backtest takes so much of the band and of the history.
NOISE_DOUBT = 0.15  # The share by which the noise power in a backtest's error may be off.
# A model that states over half the power as its error knows less still, and is shrunk up to this.
MAX_SHRINKAGE = 0.3


@dataclass(frozen=True)
class Verdict:
    """What to make of each user's prediction. All but the last two are for each horizon.

    Attributes:
        weight: That of the model, ``[sample, 1, user, horizon, 1]``.
        factor: That on its stated error variance, likewise.
        held: What is added to its weighted mean.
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
        mean = self.on_estimate(posterior.as_estimate()).mean.squeeze(Axis.SUBFRAME)
        matters = (self.factor > thresholds.MAX_ERROR_RATIO_FOR_RATE) | (self.weight < 0.5)
        return Prediction(mean, self.factor.where(matters, 1)[:, 0] * posterior.error_covariance)


def judge_prediction(
    estimate: Estimate,
    observation: Observation,
    horizons: Sequence[float],
    predict: Callable[[Observation], Estimate],
    is_noise_known: bool = True,
) -> Verdict:
    """Weigh the model's ``estimate`` at these horizons against holding.

    ``predict`` is the model, which the backtest gives the soundings before the last.
    """
    srs, noise_power = observation.sounded_srs(), observation.noise_power
    holding = Holding.of(
        srs[:, :, :, -MAX_SOUNDINGS:], noise_power, [*horizons], observation.doppler
    )
    sounded = srs.any((Axis.ANTENNA, Axis.SUBFRAME), keepdim=True)
    stated = _mean(estimate.error_variance, sounded).to(srs.real).clamp(min=1e-30)

    weight = torch.full_like(stated, float(is_noise_known))
    factor = torch.ones_like(stated)
    if srs.shape[Axis.SUBFRAME] > 2:
        tested = _backtest(observation, predict, is_noise_known)
        weight, factor = (part.to(stated).expand_as(stated) for part in tested)
        # What a model gets wrong in one subframe, it gets wrong again in each further one.
        weight = weight ** stated.new_tensor(horizons).clamp(min=1)[:, None]

    # The backtest can't see what the last sounding does to the model.
    plain = holding.share * holding.latest
    distance = _mean(power(estimate.mean - plain), sounded)
    most_error = holding.most_error.minimum(holding.strength + noise_power)
    has_srs = holding.latest.any((Axis.ANTENNA, Axis.SUBCARRIER), keepdim=True)
    ratio = distance.maximum(stated) / most_error * has_srs
    weight = weight * (ratio <= thresholds.MAX_DISTANCE_RATIO)
    # Where most users of a sample fail, the others lose the benefit of the doubt.
    is_suspect = weight.mean(Axis.USER, keepdim=True) < thresholds.EXPLAINED_SHARE
    weight = weight * ~(is_suspect & (ratio > thresholds.MAX_ERROR_RATIO))

    error = blended_error(weight, factor * stated, holding.shrunk_error)
    fails = (weight < 0.5).any(Axis.SUBFRAME)[:, 0, :, 0] & is_noise_known
    shrinkage = (stated / holding.strength - 0.5).clamp(0, MAX_SHRINKAGE)
    if srs.shape[Axis.SUBFRAME] <= 2:
        shrinkage = torch.zeros_like(shrinkage)
    return Verdict(weight * (1 - shrinkage), error / stated, (1 - weight) * plain, fails)


def _backtest(
    observation: Observation, predict: Callable[[Observation], Estimate], is_noise_known: bool
) -> tuple[Tensor, Tensor]:
    """The model's weight, and the factor on its stated variance."""
    part = _cut_down(observation)
    srs, noise_power = part.sounded_srs(), part.noise_power
    earlier = part.rearranged(lambda values: values[:, :, :, :-1])
    predicted = predict(replace(earlier, sounded=part.mask()[..., :-1, :], horizon=1))
    holding = Holding.of(srs[:, :, :, :-1], noise_power, [1], observation.doppler)
    target = srs[:, :, :, -1:]
    known = (target != 0) & (holding.latest != 0)
    # From a single sounding the model is tested on another task than it has to do.
    arrived = srs[:, :, :, :-1].any((Axis.ANTENNA, Axis.SUBCARRIER), keepdim=True)
    is_tested = known.any((1, 4), keepdim=True) & (arrived.sum(Axis.SUBFRAME, keepdim=True) > 1)

    usual, rival = predicted.mean, holding.share * holding.latest
    if not is_noise_known:
        usual, rival = rival, usual
    error, toward = (target - usual) * known, (rival - usual) * known
    count = independent_entries(error.movedim(Axis.ANTENNA, -2))[:, None, :, :, None]
    gain, distance = _mean((error * toward.conj()).real, known), _mean(power(toward), known)
    of_rival = proven_weight(gain, distance, _mean(power(error), known), count) * is_tested
    weight = 1 - of_rival if is_noise_known else of_rival

    # The target's own noise, and a doubt about its power, bound how well an error can be read.
    seen, stated = (
        _mean(power(target - predicted.mean), known),
        _mean(predicted.error_variance, known),
    )
    margin = NOISE_DOUBT * noise_power + thresholds.CANDIDATE_SIGMAS * seen * count.rsqrt()
    real, ratio = seen - noise_power, thresholds.MAX_ERROR_RATIO
    is_off = (real - margin > ratio * stated) | ((real + margin) * ratio < stated)
    factor = real.maximum(margin) / stated.clamp(min=1e-30)
    return weight, factor.where(is_off & is_tested, 1)


def _cut_down(observation: Observation) -> Observation:
    """The latest soundings on a part of the band, which take a fraction of the time."""
    mask = observation.mask()[..., -MAX_SOUNDINGS:, :]
    part = observation.rearranged(lambda values: values[:, :, :, -MAX_SOUNDINGS:])
    widest, ever = mask.sum(-1).amax(-1), mask.any(Axis.SUBFRAME).sum(-1)
    used = mask.flatten(0, -2).any(0).nonzero()[:, 0]
    if (2 * widest <= ever + 1).logical_and(ever > 1).any() or not len(used):
        return replace(part, sounded=mask)  # Users who hop have no part in common.
    share = max(BAND_SHARE, thresholds.MIN_TONES / int(widest.max()))
    last = min(len(used), math.ceil(share * len(used))) - 1
    band = slice(int(used[0]), int(used[last]) + 1)
    return replace(part.rearranged(lambda values: values[..., band]), sounded=mask[..., band])


def _mean(values: Tensor, chosen: Tensor) -> Tensor:
    """Over the chosen ports and subcarriers of each user and subframe."""
    values, chosen = torch.broadcast_tensors(values, chosen)
    axes = (Axis.ANTENNA, Axis.SUBCARRIER)
    return (values * chosen).sum(axes, keepdim=True) / chosen.sum(axes, keepdim=True).clamp(min=1)
