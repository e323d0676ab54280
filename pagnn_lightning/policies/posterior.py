"""A channel with its uncertainty, and the losses that train a policy to give both."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.radio.axes import CHANNEL_AXES, Axis, users_to_ports
from pagnn_lightning.radio.measures import power


@dataclass(frozen=True)
class Estimate:
    """A channel estimate with its expected squared error.

    Args:
        mean: The estimate, complex in the shape of the SRS.
        error_variance: The expected squared error of one entry. It is real, in the shape of the
            mean but with an antenna axis of length 1.
    """

    mean: Tensor
    error_variance: Tensor

    @classmethod
    def concatenated(cls, parts: list["Estimate"]) -> "Estimate":
        """Join estimates of successive subframes along the subframe axis.

        :meta private:
        """
        means = [part.mean for part in parts]
        variances = [part.error_variance.expand_as(part.mean[:, :1]) for part in parts]
        return cls(torch.cat(means, Axis.SUBFRAME), torch.cat(variances, Axis.SUBFRAME))

    def loss(self, channel: Tensor) -> Tensor:
        """The training loss, a scalar, for the true ``channel`` in the shape of the mean.

        It is the log of the batch's MSE, which weighs all SNRs alike, plus a Poisson deviance that
        is least where the variance is the expected squared error. Each subcarrier has a loss of its
        own, so that those far from any SRS don't outweigh all others.
        """
        error = power(channel - self.mean).mean(Axis.ANTENNA, keepdim=True)
        actual, variance = error.detach(), self.error_variance
        deviance = variance - actual + actual * (actual.clamp(min=1e-30) / variance).log()
        misfit = _of_each_subcarrier(deviance) / _of_each_subcarrier(actual)
        return (_of_each_subcarrier(error).log() + misfit).mean()

    def loss_from(self, error: Tensor) -> Tensor:
        """:meth:`loss` without a true channel, from an unbiased estimate of each squared error.

        ``error`` has the shape of ``mean`` and may be negative, so it has no logarithm. The
        gradient of the log MSE is that of the MSE over the MSE, and here the variance stands in for
        that divisor.

        :meta private:
        """
        error, variance = error.mean(Axis.ANTENNA, keepdim=True), self.error_variance
        fixed = variance.detach()
        misfit = variance - fixed - error.detach() * (variance / fixed).log()
        return (_of_each_subcarrier(error + misfit) / _of_each_subcarrier(fixed)).mean()


def _of_each_subcarrier(values: Tensor) -> Tensor:
    """The mean over all other axes."""
    return values.mean(tuple(CHANNEL_AXES))


@dataclass(frozen=True)
class Prediction:
    """A predicted channel with the covariance of its error, as a Gaussian posterior.

    Args:
        mean: The channel at the horizon, complex ``[sample, antenna, user, subcarrier]``. A
            narrowband link has one subcarrier.
        error_covariance: Complex ``[sample, user, antenna, antenna]``, as a mean over the
            subcarriers.
        error_profile: If the subcarriers' errors differ, each one's variance divided by that mean,
            real ``[sample, user, subcarrier]``.
    """

    mean: Tensor
    error_covariance: Tensor
    error_profile: Tensor | None = None

    def scaled(self, factors: Tensor) -> "Prediction":
        """That of the channel times real factors ``[sample, antenna or 1, user]``.

        :meta private:
        """
        factors = factors.to(self.mean.real)
        error = self.error_covariance * (factors.mT[..., None] * factors.mT[..., None, :])
        return Prediction(self.mean * factors[..., None], error, self.error_profile)

    def error_variance(self) -> Tensor:
        """The mean error variance over the antennas and subcarriers, real ``[sample, user]``."""
        return self.error_covariance.diagonal(dim1=2, dim2=3).real.mean(2)

    def as_estimate(self) -> Estimate:
        """With an axis for its one subframe, and its error as a mean over the antennas.

        :meta private:
        """
        mean = self.mean.unsqueeze(Axis.SUBFRAME)
        variance = self.error_variance().to(mean.real)[:, None, :, None, None]
        if self.error_profile is not None:
            variance = variance * self.error_profile[:, None, :, None]
        return Estimate(mean, variance.expand_as(mean[:, :1]) + 1e-12)

    def joined(self, parts: int) -> "Prediction":
        """Join ``parts`` polarisations, predicted as separate users, along the antenna axis.

        Their errors are independent, so the covariance is block diagonal.

        :meta private:
        """
        antennas = self.mean.shape[Axis.ANTENNA]
        blocks = []
        for part, block in enumerate(self.error_covariance.chunk(parts, 1)):
            before, after = part * antennas, (parts - 1 - part) * antennas
            blocks.append(pad(block, [before, after, before, after]))  # Along the diagonal.
        return Prediction(users_to_ports(self.mean, parts), sum(blocks[1:], blocks[0]))

    def loss(self, channel: Tensor, error_floor: float, noise_power: float = 0) -> Tensor:
        """The training loss, a scalar: the negative log-likelihood per entry, up to a constant.

        Args:
            channel: The true channel, complex in the shape of the mean.
            error_floor: The variance of a noise that is added to the channel, in expectation. It
                takes away the reward for shrinking errors that are too small to change the rate.
            noise_power: The variance of the noise that a recorded ``channel`` holds already. Only
                the rest of the floor is added.
        """
        error_floor = max(error_floor, noise_power)
        antennas = channel.shape[Axis.ANTENNA]
        identity = torch.eye(antennas, dtype=self.error_covariance.dtype, device=channel.device)
        factor, _ = torch.linalg.cholesky_ex(self.error_covariance + error_floor * identity)
        whiten = torch.linalg.solve_triangular(factor, identity, upper=False)
        error = channel.reshape(self.mean.shape) - self.mean
        error = whiten @ error.transpose(Axis.ANTENNA, Axis.USER).to(whiten)
        added_noise = (error_floor - noise_power) * power(whiten).sum((2, 3))
        misfit = power(error).sum(2).mean(2) + added_noise  # [sample, user]
        log_determinant = 2 * factor.diagonal(dim1=2, dim2=3).real.log().sum(2)
        return (log_determinant + misfit).mean().float() / antennas
