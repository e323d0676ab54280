"""Policies that say how uncertain they are, and the losses that train them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.policies.base import Estimator, Observation, Precoder
from pagnn_lightning.radio.axes import CHANNEL_AXES, Axis
from pagnn_lightning.radio.measures import power


@dataclass(frozen=True)
class Estimate:
    """A channel estimate with its expected squared error.

    Attributes:
        mean: In the shape of the SRS.
        error_variance: Per entry and the same for all antennas, whose axis has length 1.
    """

    mean: Tensor
    error_variance: Tensor

    def loss(self, channel: Tensor) -> Tensor:
        """The log of the batch's MSE, which weighs all SNRs alike, plus the variance's misfit.

        The misfit is a Poisson deviance: least where the variance is the expected squared error.
        Each subcarrier has a loss of its own, so that those far from any SRS don't outweigh all.
        """
        error = power(channel - self.mean).mean(Axis.ANTENNA, keepdim=True)
        seen, stated = error.detach(), self.error_variance
        deviance = stated - seen + seen * (seen.clamp(min=1e-30) / stated).log()
        axes = None if error.ndim == len(CHANNEL_AXES) else tuple(CHANNEL_AXES)
        return (error.mean(axes).log() + deviance.mean(axes) / seen.mean(axes)).mean()

    def loss_from(self, error: Tensor) -> Tensor:
        """:meth:`loss` for an unbiased guess at each entry's squared error, which may be negative.

        It has the same gradient, with the stated variance in place of the batch's MSE.
        """
        error, stated = error.mean(Axis.ANTENNA, keepdim=True), self.error_variance
        misfit = stated - stated.detach() - error.detach() * (stated / stated.detach()).log()
        axes = None if error.ndim == len(CHANNEL_AXES) else tuple(CHANNEL_AXES)
        return ((error + misfit).mean(axes) / stated.detach().mean(axes)).mean()


@dataclass(frozen=True)
class Prediction:
    """A Gaussian belief about the channel at the horizon.

    Attributes:
        mean: ``[sample, antenna, user]``, then any subcarrier.
        error_covariance: ``[sample, user, antenna, antenna]``, the same on all subcarriers.
    """

    mean: Tensor
    error_covariance: Tensor

    def scaled(self, factors: Tensor) -> "Prediction":
        """The belief about each user's channel times its factor, ``[sample, user]``."""
        factors = factors.to(self.mean.real)
        error = self.error_covariance * factors[..., None, None].square()
        factors = factors[:, None, :, None] if self.mean.ndim > 3 else factors[:, None]
        return Prediction(self.mean * factors, error)

    def as_estimate(self) -> Estimate:
        """With an axis for its one subframe, and its error as a mean over the antennas."""
        mean = self.mean.unsqueeze(Axis.SUBFRAME)
        variance = self.error_covariance.diagonal(dim1=2, dim2=3).real.mean(2).to(mean.real)
        variance = variance.view(len(mean), 1, -1, *[1] * (mean.ndim - Axis.SUBFRAME))
        return Estimate(mean, variance.expand_as(mean[:, :1]) + 1e-12)

    def joined(self, parts: int) -> "Prediction":
        """The belief about whole channels, where the users come in that many independent parts."""
        antennas = self.mean.shape[Axis.ANTENNA]
        blocks = [  # Each on its place along the diagonal.
            pad(block, [part * antennas, (parts - 1 - part) * antennas] * 2)
            for part, block in enumerate(self.error_covariance.chunk(parts, 1))
        ]
        mean = torch.cat(self.mean.chunk(parts, Axis.USER), Axis.ANTENNA)
        return Prediction(mean, sum(blocks[1:], blocks[0]))

    def loss(self, channel: Tensor, blur: float, noise_power: float = 0) -> Tensor:
        """The negative log-likelihood per entry, up to a constant, of the channel plus noise.

        Noise of variance ``blur`` takes away the reward for shrinking errors that are already
        too small to change the rate. A recorded channel already holds ``noise_power`` of it.
        """
        blur = max(blur, noise_power)
        antennas = channel.shape[Axis.ANTENNA]
        identity = torch.eye(antennas, dtype=self.error_covariance.dtype, device=channel.device)
        factor, _ = torch.linalg.cholesky_ex(self.error_covariance + blur * identity)
        whiten = torch.linalg.solve_triangular(factor, identity, upper=False)
        error = (channel - self.mean).transpose(Axis.ANTENNA, Axis.USER)
        error = whiten @ error.reshape(*whiten.shape[:3], -1).to(whiten)
        misfit = power(error).sum(2).mean(2) + (blur - noise_power) * power(whiten).sum((2, 3))
        volume = 2 * factor.diagonal(dim1=2, dim2=3).real.log().sum(2)
        return (volume + misfit).mean().float() / antennas


class ProbabilisticEstimator(Estimator):
    """An estimator that also states its error variance."""

    def posterior(self, observation: Observation) -> Estimate:
        raise NotImplementedError

    def forward(self, observation: Observation) -> Tensor:
        return self.posterior(observation).mean

    def belief(self, observation: Observation) -> Estimate:
        """The posterior, also of SRS that has to be taken apart for this estimator."""
        if not (view := self.narrowing(observation)):
            return self.posterior(observation)
        parts = [self.posterior(part) for part in view.parts()]
        variances = [part.error_variance.expand_as(part.mean) for part in parts]
        variance = view.joined(variances).mean(Axis.ANTENNA, keepdim=True)
        if observation.is_wideband:  # Of a subcarrier that it has not seen, it promises nothing.
            sounded = observation.mask()[..., -variance.shape[Axis.SUBFRAME] :, :].contiguous()
            variance = variance.where(sounded.to(variance.device, non_blocking=True), 1)
        return Estimate(view.joined([part.mean for part in parts]), variance)


class Predictor(ProbabilisticEstimator):
    """An estimator of the subframe at the horizon. Define ``prediction``, or only ``posterior``."""

    predicts = True

    def prediction(self, observation: Observation) -> Prediction:
        raise NotImplementedError

    def posterior(self, observation: Observation) -> Estimate:
        estimate = self.prediction(observation).as_estimate()
        return Estimate(estimate.mean.to(observation.srs.dtype), estimate.error_variance)


Amend = Callable[[Prediction, slice], Prediction]


class ProbabilisticPrecoder(Precoder):
    """A precoder that first predicts the downlink channel."""

    def posterior(self, observation: Observation) -> Prediction:
        raise NotImplementedError

    def precode_amended(self, observation: Observation, amend: Amend) -> Tensor:
        """``amend`` may change the belief about each run of samples before it is precoded for."""
        raise NotImplementedError

    def forward(self, observation: Observation) -> Tensor:
        return self.precode_amended(observation, lambda belief, _: belief)
