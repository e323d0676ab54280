"""Policies that estimate the channel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Literal

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.adapter import Adapter
from pagnn_lightning.policies.link_policy import LinkPolicy
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate
from pagnn_lightning.policies.subcarriers import SoundedSubcarriers
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import CHANNEL_AXES, NARROWBAND_AXES, Axis


class Estimator(LinkPolicy):
    """The base of channel estimators. A subclass defines :meth:`forward` or :meth:`posterior`.

    Unless it sets ``is_wideband``, it also serves a wideband link: it is given each sounded
    subcarrier as a sample of its own, and its estimates are interpolated linearly between them.

    Attributes:
        splits_polarizations: Whether it is given each polarisation as a sample of its own too.
        predicts: Whether it returns only the subframe at the horizon. If a prediction is asked of
            any other estimator, its last subframe stands for that.
        learns_by: How it is trained: by ``gradients``, or by one call of its method ``fit``.
    """

    task = "estimation"
    decision_axes = CHANNEL_AXES
    splits_polarizations: ClassVar[bool] = False
    predicts: ClassVar[bool] = False
    learns_by: ClassVar[Literal["gradients", "fit"]] = "gradients"

    def forward(self, observation: Observation) -> Tensor:
        """Estimate the channel. A task calls it for each batch, in training and in tests.

        Args:
            observation: The SRS, complex ``[sample, antenna, user, subframe]``, and what is known
                of the link. If the class sets ``is_wideband``, the SRS has a last axis of
                subcarriers.

        Returns:
            The estimate, complex in the shape and the units of the SRS. If the class sets
            ``predicts``, it has only one subframe.
        """
        return self.posterior(observation).mean

    def posterior(self, observation: Observation) -> Estimate:
        """The estimate with its error variance, for the same argument as :meth:`forward`.

        Define it in place of :meth:`forward`, and set ``gives = ("variance",)``. Training then
        minimises :meth:`Estimate.loss`, and ``estimate`` can return the variance.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward or posterior.")

    def fit(self, channel: Tensor, array: AntennaArray) -> None:
        """Learn in one step, without gradients. A task calls it if ``learns_by`` is ``fit``.

        Args:
            channel: One large batch of true channels, complex in the shape of an estimate.
            array: The antennas' geometry.
        """
        raise NotImplementedError

    def decide(self, observation: Observation) -> Tensor:
        return wanted_subframes(super().decide(observation), observation)

    def adapted_posterior(self, observation: Observation) -> Estimate:
        """:meth:`posterior` for any observation, rearranged as it would be for ``forward``.

        :meta private:
        """
        adapter = self.adapter(observation)
        if adapter is None:
            return self.posterior(observation)
        parts = [self.posterior(part) for part in adapter.parts()]
        mean = adapter.joined([part.mean for part in parts])
        variance = adapter.joined([part.error_variance.expand_as(part.mean) for part in parts])
        variance = variance.mean(Axis.ANTENNA, keepdim=True)
        if observation.sounded is not None:  # Without a pilot, the error is the channel's power, 1.
            sounded = observation.mask()[..., -variance.shape[Axis.SUBFRAME] :, :].contiguous()
            variance = variance.where(sounded.to(variance.device, non_blocking=True), 1)
        return Estimate(mean, variance)

    def posteriors(self, observation: Observation, horizons: Sequence[float]) -> Estimate:
        """For one that ``predicts``, :meth:`adapted_posterior` with a subframe for each horizon.

        :meta private:
        """
        observations = [replace(observation, horizon=horizon) for horizon in horizons]
        return Estimate.concatenated([self.adapted_posterior(each) for each in observations])

    def adapter(self, observation: Observation) -> Adapter | None:
        adapter = super().adapter(observation)
        if self.predicts and not (observation.horizon or observation.is_prediction):
            raise InputError(f"{self.method} predicts a later subframe, so give it a horizon.")
        return adapter

    @property
    def is_trainable(self) -> bool:
        return self.learns_by == "fit" or super().is_trainable

    def _narrowband_adapter(self, observation: Observation) -> Adapter:
        return Adapter(
            observation,
            NARROWBAND_AXES,
            self.decision_axes,
            SoundedSubcarriers,
            splits_polarizations=self._splits_polarizations_of(observation),
        )

    def _needs_adapter(self, observation: Observation) -> bool:
        return self._splits_polarizations_of(observation) and observation.array.polarizations > 1

    def _splits_polarizations_of(self, observation: Observation) -> bool:
        return self.splits_polarizations and observation.operator is None  # That mixes them.

    def _decision_shape(self, observation: Observation) -> list[int]:
        shape = list(observation.srs.shape)
        if self.predicts:
            shape[Axis.SUBFRAME] = 1
        return shape


def wanted_subframes(estimate: Tensor, observation: Observation) -> Tensor:
    """The whole estimate, or only its last subframe if a prediction is asked for."""
    return estimate.narrow(Axis.SUBFRAME, -1, 1) if observation.is_prediction else estimate
