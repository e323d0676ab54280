"""Policies that say how uncertain they are, and the losses that train them."""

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


@dataclass(frozen=True)
class Prediction:
    """A Gaussian belief about the downlink channel.

    Attributes:
        mean: ``[sample, antenna, user]``.
        error_covariance: ``[sample, user, antenna, antenna]``.
    """

    mean: Tensor
    error_covariance: Tensor

    def scaled(self, factors: Tensor) -> "Prediction":
        """The belief about each user's channel times its factor, ``[sample, user]``."""
        factors = factors.to(self.mean.real)
        error = self.error_covariance * factors[..., None, None].square()
        return Prediction(self.mean * factors[:, None], error)

    def joined(self, parts: int) -> "Prediction":
        """The belief about whole channels, where the users come in that many independent parts."""
        antennas = self.mean.shape[Axis.ANTENNA]
        blocks = [  # Each on its place along the diagonal.
            pad(block, [part * antennas, (parts - 1 - part) * antennas] * 2)
            for part, block in enumerate(self.error_covariance.chunk(parts, 1))
        ]
        mean = torch.cat(self.mean.chunk(parts, Axis.USER), Axis.ANTENNA)
        return Prediction(mean, sum(blocks[1:], blocks[0]))

    def loss(self, channel: Tensor, blur: float) -> Tensor:
        """The negative log-likelihood per entry, up to a constant, of the channel plus noise.

        Noise of variance ``blur`` takes away the reward for shrinking errors that are already
        too small to change the rate.
        """
        antennas = channel.shape[Axis.ANTENNA]
        identity = torch.eye(antennas, dtype=self.error_covariance.dtype, device=channel.device)
        factor, _ = torch.linalg.cholesky_ex(self.error_covariance + blur * identity)
        whiten = torch.linalg.solve_triangular(factor, identity, upper=False)
        error = whiten @ (channel - self.mean).mT[..., None].to(whiten)
        misfit = power(error).sum((2, 3)) + blur * power(whiten).sum((2, 3))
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
            sounded = observation.mask().contiguous().to(variance.device, non_blocking=True)
            variance = variance.where(sounded, 1)
        return Estimate(view.joined([part.mean for part in parts]), variance)


class ProbabilisticPrecoder(Precoder):
    """A precoder that first predicts the downlink channel."""

    def posterior(self, observation: Observation) -> Prediction:
        raise NotImplementedError
