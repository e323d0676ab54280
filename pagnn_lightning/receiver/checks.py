"""Checking each user's estimate or prediction on its own SRS, where no true channel is known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.policies.adapter import Adapter
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.policies.precoder import IterativePrecoder
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.radio.arrays import RepeatedArray, UniformArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers.combs import nearest_sounded

SIGMAS = 3.0
EXCESS = 1.6  # An estimate fails if it takes so many times its noise out of the SRS.
WORSE = 1.25  # A prediction fails if it has so many times the error of holding or of zero.
OFF = 1.6  # A stated variance is corrected if it is off by more than this factor.
OFF_FOR_RATE = 3.0  # A precoder gains by that only beyond this one.
MOST_DOUBT = 0.3  # Of a prediction that states over half the power as its error.
COMMON = 0.2  # So many of the users never fail by chance.
# The backtest of a prediction has this share of the band, and at most so many soundings.
BAND_SHARE, MIN_TONES, MIN_COLUMNS, MAX_SOUNDINGS = 0.25, 12, 16, 16
ENOUGH_SOUNDINGS = 3  # A backtest across a gap needs so many to correct a variance.
_OF_A_USER = (Axis.ANTENNA, Axis.SUBFRAME, Axis.SUBCARRIER)


def checked_estimate(
    estimate: Estimate, observation: Observation, is_white: bool = True
) -> tuple[Estimate, Tensor]:
    """Blend in LS where the model has taken more than noise out of the SRS.

    By Stein's lemma, an estimate with the error variance v leaves the residual y − ĥ a power of
    σ² − v. What a held-out pilot shares with its neighbour's residual is no noise either, if that
    is white. The weight of the model is the noise's share of the residual, as in James and Stein.

    Returns:
        The estimate, and whether it has failed for each ``[sample, user]``.
    """
    srs, mean, variance = observation.srs, estimate.mean, estimate.error_variance
    sounded, noise_power = srs != 0, observation.noise_power
    residual = (srs - mean) * sounded
    count, left = _total(sounded), _mean(power(residual), sounded)
    allowed = (noise_power - _mean(variance.expand(srs.shape), sounded)).clamp(min=noise_power / 4)
    if is_white and srs.shape[-1] > 1:
        allowed = allowed.minimum(left - _shared_with_neighbours(residual, mean, sounded))
    fails = left > EXCESS * allowed * (1 + SIGMAS / count.sqrt())
    fails &= left > 1e-7 * _mean(power(srs), sounded)  # Less is rounding.
    weight = (allowed / left).where(fails, 1)
    # What the model has lost of the pilot tones, it has lost of the others too.
    error = (noise_power - weight * allowed).clamp(min=0) + (left - allowed) * ~sounded.any(1, True)
    mean, variance = mean + (1 - weight) * residual, variance.maximum(error * fails)
    return Estimate(mean, variance), fails[:, 0, :, 0, 0]


def _shared_with_neighbours(residual: Tensor, mean: Tensor, sounded: Tensor) -> Tensor:
    pilots = sounded.any(Axis.ANTENNA, keepdim=True).cpu()
    before = nearest_sounded(pilots)[0][..., :-1].to(mean.device)
    has_both = sounded[..., 1:] & sounded.take_along_dim(before, -1)
    has_both &= before < torch.arange(1, mean.shape[-1], device=mean.device)
    ours, channels = (
        _mean(part[..., 1:] * part.take_along_dim(before, -1).conj(), has_both)
        for part in (residual, mean)
    )
    return (ours * channels.sgn().conj()).real.clamp(min=0)


@dataclass(frozen=True)
class Verdict:
    """What to make of each user's prediction. All are ``[sample, 1, user, horizon, 1]``.

    Attributes:
        model: Its weight.
        holding: That of the last sounding.
        variance: The factor on its stated error variance.
        extra: What is then added to that.
        fails: Whether it was found worse than holding or than zero, ``[sample, user]``.
    """

    model: Tensor
    holding: Tensor
    variance: Tensor
    extra: Tensor
    fails: Tensor

    def on_estimate(self, estimate: Estimate, observation: Observation) -> Estimate:
        mean = self.model * estimate.mean + self.holding * _latest(observation)
        return Estimate(mean, self.variance * estimate.error_variance + self.extra)

    def on_posterior(self, posterior: Prediction, observation: Observation) -> Prediction:
        """The error that is added lies in the user's own directions."""
        mean = self.on_estimate(posterior.as_estimate(), observation).mean.squeeze(Axis.SUBFRAME)
        factor, extra = (part[:, 0] for part in (self.variance, self.extra))
        factor = factor.where((factor > OFF_FOR_RATE) | (extra > 0), 1)
        error = factor * posterior.error_covariance
        if extra.any():
            srs = observation.sounded_srs().transpose(1, 2).flatten(3)
            level = power(srs).sum((2, 3), keepdim=True).clamp(min=1e-30) / srs.shape[2]
            error = error + extra / level * (srs @ srs.mH)
        return Prediction(mean, error)


class CheckedPrecoder(RobustPrecoder):
    """A robust precoder whose prediction is checked before it is precoded for.

    Args:
        precoder: That precoder.
        report: Is told which users have failed.
        dead: Whether each port is, if any are.
    """

    def __init__(
        self, precoder: Any, report: Callable[[Tensor], None], dead: Tensor | None
    ) -> None:
        IterativePrecoder.__init__(self, precoder.iterations)  # It builds no predictor of its own.
        self.precoder, self.predictor, self.problem = precoder, precoder.predictor, precoder.problem
        self.report, self.dead = report, dead

    @staticmethod
    def suits(policy: Policy) -> bool:
        return type(policy).forward is RobustPrecoder.forward

    def adapter(self, observation: Observation) -> Adapter | None:
        adapter: Adapter | None = self.precoder.adapter(observation)
        return adapter

    def posterior(self, observation: Observation) -> Prediction:
        def predict(seen: Observation) -> Estimate:
            estimate: Estimate = self.precoder.posterior(seen).as_estimate()
            return estimate

        posterior = self.precoder.posterior(observation)
        verdict = judge_prediction(
            posterior.as_estimate(), observation, [observation.horizon], predict
        )
        self.report(verdict.fails)
        posterior = verdict.on_posterior(posterior, observation)
        return posterior if self.dead is None else posterior.scaled(~self.dead[None, :, None])


def judge_prediction(
    estimate: Estimate,
    observation: Observation,
    horizons: Sequence[float],
    predict: Callable[[Observation], Estimate],
) -> Verdict:
    """Compare the model with holding the last sounding, and with zero.

    The SRS shows the error of those two. That of the model is what it states, corrected by a
    backtest in which it predicts the last sounding from those before it.
    """
    srs, noise_power = observation.sounded_srs(), observation.noise_power
    mean, variance = estimate.mean, estimate.error_variance
    latest = _latest(observation)
    sounded = latest != 0
    strength = (_mean(power(srs), srs != 0) - noise_power).clamp(min=1e-3 * noise_power)
    stated = _mean(variance.expand(mean.shape), sounded, over_time=False)
    change = torch.cat([_change(srs, horizon, noise_power, strength) for horizon in horizons], 3)
    held = change + noise_power

    factor, is_worse = torch.ones_like(strength), torch.zeros_like(strength, dtype=torch.bool)
    if observation.srs.shape[Axis.SUBFRAME] > 2:
        factor, is_worse = _backtest(observation, predict)
    error = stated * factor
    # A prediction can't lie far from both the last sounding and zero, and yet near the channel.
    away, size = (_mean(power(part), sounded, over_time=False) for part in (mean - latest, mean))
    slack = 1 + SIGMAS / _total(sounded).sqrt()
    most = strength.maximum(_mean(power(latest), sounded))
    is_wild = (away > 4 * slack * held) | (
        (size > 4 * slack * most) & (away > WORSE * slack * held)
    )
    error = error.maximum((away - held).maximum(size - strength) * is_wild)
    fails = (is_worse & (error > held.minimum(strength))) | is_wild
    fails |= error > WORSE * 2 * slack * held
    if fails.float().mean() > COMMON:  # The model does not suit this input, so less proof will do.
        # A slow user may be coming out of a fade, but then stays near its last sounding.
        is_loud = (size > WORSE * most) & ((away > held) | (held > strength))
        error = error.maximum(away - held).maximum((size - strength) * is_loud)
        fails |= error > held.minimum(strength)
    fails &= sounded.any(_OF_A_USER, keepdim=True)

    # Holding is first shrunk towards zero, as far as that lowers its error.
    kept = ((strength - change / 2) / (strength + noise_power)).clamp(0.02, 1)
    plain = (strength - kept.square() * (strength + noise_power)).maximum(noise_power * kept)
    apart = _mean(power(mean - kept * latest), sounded, over_time=False).clamp(min=1e-30)
    weight = ((plain - error + apart) / (2 * apart)).clamp(0, 0.5).where(fails, 1)
    # Where a model says that it knows little, it tends to know less still.
    doubt = (stated / strength - 0.5).clamp(0, MOST_DOUBT) * (srs.shape[Axis.SUBFRAME] > 2) * ~fails
    return Verdict(
        weight - doubt,
        (1 - weight) * kept,
        factor.where(~fails, 0),
        (plain - weight.square() * apart).maximum(plain / 2) * fails,
        fails.any(3)[:, 0, :, 0],
    )


def _backtest(
    observation: Observation, predict: Callable[[Observation], Estimate]
) -> tuple[Tensor, Tensor]:
    """The factor on the stated variance, and whether holding or zero was clearly better."""
    part = _cut_down(observation)
    srs, noise_power = part.sounded_srs(), part.noise_power
    sounded = part.mask()[..., :-1, :]
    earlier = replace(part.rearranged(lambda x: x[:, :, :, :-1]), sounded=sounded, horizon=1)
    predicted = predict(earlier)
    mean, variance = predicted.mean, predicted.error_variance
    target, held = srs[:, :, :, -1:], _latest(earlier)
    known = (target != 0) & (held != 0)
    count, stated = _total(known), _mean(variance.expand(mean.shape), known)
    errors = [power(target - guess) for guess in (mean, held, 0)]
    # Zero does well on a sounding in a fade, which says nothing of the next.
    errors[2] = errors[2] + (_mean(power(srs), srs != 0) - _mean(errors[2], known)).clamp(min=0)
    ours, *others = (_mean(error, known) for error in errors)
    best = others[0].minimum(others[1])
    excess = errors[0] - errors[1].where(others[0] < others[1], errors[2])
    doubt = (_mean((excess - (ours - best)).square(), known) / count).sqrt()
    is_worse = ours - best > (WORSE - 1) * best + SIGMAS * doubt

    # The target's own noise, and a doubt about its power, bound how well an error can be read.
    margin = noise_power * 0.15 + SIGMAS / 2 * ours / count.sqrt()
    real = ours - noise_power
    is_off = (real - margin > OFF * stated) | ((real + margin) * OFF < stated)
    # A gap in a short history makes the backtest another task than the prediction.
    arrived = srs[:, :, :, :-1].ne(0).any((Axis.ANTENNA, Axis.SUBCARRIER), keepdim=True)
    is_off &= _total(arrived) >= min(ENOUGH_SOUNDINGS, arrived.shape[Axis.SUBFRAME])
    is_off = (is_off | is_worse) & known.any(_OF_A_USER, keepdim=True)
    return (real.maximum(margin) / stated).where(is_off, 1), is_worse


def _cut_down(observation: Observation) -> Observation:
    """A part that takes a fraction of the time: of the band, or else of the array."""
    mask = observation.mask()[..., -MAX_SOUNDINGS:, :]
    part = replace(observation.rearranged(lambda x: x[:, :, :, -MAX_SOUNDINGS:]), sounded=mask)
    if mask.shape[-1] > 1:
        if (mask.sum(-1).amax(-1) < 0.7 * mask.any(Axis.SUBFRAME).sum(-1)).any():
            return part  # Users who hop have no part in common.
        used, fewest = mask.flatten(0, -2).any(0).nonzero()[:, 0], int(mask.sum(-1).max())
        count = math.ceil(len(used) * min(1, max(BAND_SHARE, MIN_TONES / max(fewest, 1))))
        band = slice(int(used[0]), int(used[count - 1]) + 1) if count else slice(None)
        return replace(part.rearranged(lambda x: x[..., band]), sounded=mask[..., band])
    array, panel = observation.array, observation.array.panel
    if not isinstance(panel, UniformArray) or panel.columns < MIN_COLUMNS:
        return part
    half = replace(panel, columns=panel.columns // 2)
    ports = torch.arange(array.antennas) % panel.columns < half.columns
    smaller = half if array is panel else RepeatedArray(int(ports.sum()), half)
    return replace(part.rearranged(lambda x: x[:, ports]), array=smaller)


def _change(srs: Tensor, horizon: float, noise_power: float, strength: Tensor) -> Tensor:
    """The mean of |h(t + horizon) − h(t)|², from the nearest lag that the SRS has."""
    lag, change = min(max(1, round(horizon)), srs.shape[Axis.SUBFRAME] - 1), 4 * strength
    if not lag:
        return change
    later, earlier = srs[:, :, :, lag:], srs[:, :, :, :-lag]
    both = (later != 0) & (earlier != 0)
    seen = _mean(power(later - earlier), both) - 2 * noise_power
    least = 2 * noise_power * (0.05 + 1 / _total(both).sqrt())
    seen = seen.maximum(least)
    seen = (seen * (horizon / lag) ** 2).minimum(seen.maximum(2 * strength))
    return seen.where(both.any(_OF_A_USER, keepdim=True), change)


def _latest(observation: Observation) -> Tensor:
    """On each subcarrier, the last sounding that it has had."""
    srs = observation.sounded_srs()
    numbers = torch.arange(srs.shape[Axis.SUBFRAME], device=srs.device)[:, None]
    last = (srs.ne(0).any(Axis.ANTENNA, keepdim=True) * numbers).amax(Axis.SUBFRAME, keepdim=True)
    return srs.take_along_dim(last, Axis.SUBFRAME)


def _total(chosen: Tensor) -> Tensor:
    return chosen.sum(_OF_A_USER, keepdim=True).clamp(min=1)


def _mean(values: Tensor, chosen: Tensor, over_time: bool = True) -> Tensor:
    """Over each user's chosen entries."""
    axes = _OF_A_USER if over_time else (Axis.ANTENNA, Axis.SUBCARRIER)
    return (values * chosen).sum(axes, keepdim=True) / _total(chosen)
