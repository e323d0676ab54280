"""What every method sees, and what it must return."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.measures import normalize_power
from pagnn_lightning.radio.rays import Clusters, Rays
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel

FROM_DATA = 0
"""Default for a constructor's ``antennas``, ``users``, ``subframes`` or ``array_axes``.

The CLI replaces it by the data's value, so a size is stated once.
"""


class SizeError(InputError):
    """The input has a size that the policy can't serve."""


class SpatialPrior(Hashable, Protocol):
    """Long-term knowledge of the channel, which a base station can gather over time."""

    def covariance(self, array: AntennaArray) -> Tensor:
        """E[hhᴴ], ``[antenna, antenna]``, complex128."""


@dataclass(frozen=True)
class Truth:
    """What no real base station knows.

    Attributes:
        channel: The channel that the decision is scored on: ``[sample, antenna, user, subframe]``
            for estimation, and the downlink's ``[sample, antenna, user]`` for precoding.
        rays: Its paths, if the source has them.
        clusters: Their clusters, if the source has them.
    """

    channel: Tensor
    rays: Rays | None = None
    clusters: Clusters | None = None

    def to(self, device: torch.device) -> "Truth":
        """The truth on another device."""
        return Truth(
            self.channel.to(device), _moved(self.rays, device), _moved(self.clusters, device)
        )


def _moved(paths: Any, device: torch.device) -> Any:
    if paths is None:
        return None
    tensors = {name: value for name, value in vars(paths).items() if isinstance(value, Tensor)}
    return replace(paths, **{name: value.to(device) for name, value in tensors.items()})


@dataclass(frozen=True)
class Observation:
    """A policy's input, in units where the channel's mean power per entry is 1.

    Attributes:
        srs: Received SRS, complex ``[sample, antenna, user, subframe]``.
        noise_power: Variance of one complex entry of the SRS.
        array: The antennas' geometry.
        downlink_noise_power: Noise variance at a user, for a transmit power of 1.
        doppler: The largest Doppler shift, in cycles per subframe.
        horizon: Subframes from the last sounded one to the one that is precoded.
        prior: Gives the channel's long-term spatial covariance.
        truth: None for every policy but a :class:`Bound`.
    """

    srs: Tensor
    noise_power: float
    array: AntennaArray
    downlink_noise_power: float = 0.1
    doppler: float = 0.0
    horizon: int = 0
    prior: SpatialPrior = field(default_factory=SalehValenzuelaModel)
    truth: Truth | None = None


class Policy(nn.Module):
    """A map from an :class:`Observation` to a decision. Subclass Estimator or Precoder.

    Attributes:
        method: What runs and tables call it. By default, the name of its class.
    """

    method: str

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.method = vars(cls).get("method", cls.__name__)

    @property
    def is_trainable(self) -> bool:
        """Whether its output is meaningless until it has been fitted."""
        return any(parameter.requires_grad for parameter in self.parameters())

    def name_variant(self, **variants: bool) -> None:
        """Append to :attr:`method` each variant that applies."""
        suffixes = (name.replace("_", "-") for name, applies in variants.items() if applies)
        self.method = "-".join([self.method, *suffixes])

    def forward(self, observation: Observation) -> Tensor:
        raise NotImplementedError

    def decide(self, observation: Observation) -> Tensor:
        """Call the policy and hold its output to the contract of its kind."""
        raise NotImplementedError

    def require_size(self, name: str, built: int, given: int) -> None:
        """Refuse input whose size differs from one that the weights are tied to."""
        if built != given:
            raise SizeError(
                f"{type(self).__name__} was built for {name} = {built} and can't serve "
                f"{name} = {given}."
            )

    def require_axes(self, built: int, array: AntennaArray) -> Grid:
        """Return the array's grid, unless the weights are for the other kind of uniform array."""
        grid = require_uniform(array, type(self).__name__).grid
        if len(grid) != built:
            kinds = {1: "a ULA", 2: "a UPA"}
            raise InputError(
                f"{type(self).__name__} was built for {kinds[built]} and can't serve "
                f"{kinds[len(grid)]}; train one for that array."
            )
        return grid

    def _checked(self, decision: Tensor, shape: tuple[int, ...]) -> Tensor:
        if decision.shape != shape or not decision.is_complex():
            raise InputError(
                f"{type(self).__name__} must return a complex tensor of shape {list(shape)}, "
                f"but returned {decision.dtype} of shape {list(decision.shape)}."
            )
        return decision


class Estimator(Policy):
    """Returns the channel estimate, ``[sample, antenna, user, subframe]``."""

    def decide(self, observation: Observation) -> Tensor:
        return self._checked(self(observation), observation.srs.shape)


class FittedEstimator(Estimator):
    """An estimator that is fitted to one large batch of channels, without gradients."""

    @property
    def is_trainable(self) -> bool:
        return True

    def fit(self, channel: Tensor, array: AntennaArray) -> None:
        """Learn from true channels, ``[sample, antenna, user, subframe]``."""
        raise NotImplementedError


class Precoder(Policy):
    """Returns the precoder, ``[sample, antenna, user]``. It is used at a total power of 1."""

    def decide(self, observation: Observation) -> Tensor:
        return normalize_power(self._checked(self(observation), observation.srs.shape[:3]))


class Bound(Policy):
    """Marks a policy that is told the truth: a reference, not a method to deploy."""

    def truth(self, observation: Observation) -> Truth:
        if observation.truth is None:
            raise InputError(f"{type(self).__name__} needs the true channel, which is not given.")
        return observation.truth
