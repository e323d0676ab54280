"""What every method is: a module from an observation to a decision."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ClassVar

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.narrowing import Narrowing
from pagnn_lightning.policies.observation import Observation, Truth
from pagnn_lightning.policies.sizing import FROM_DATA, SizedByData
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import CHANNEL_AXES, PRECODER_AXES, Axes, Axis, fold, unfold
from pagnn_lightning.radio.measures import normalize_power

__all__ = ["FROM_DATA", "Estimator", "Observation", "Precoder", "Truth"]

Forward = Callable[[Any, Observation], Tensor]


class SizeError(InputError):
    """The input has a size that the policy can't serve."""


class Policy(SizedByData):
    """A map from an :class:`Observation` to a decision. Subclass Estimator or Precoder.

    Attributes:
        method: What runs and tables call it. By default, the name of its class.
        modelled_axes: If a class sets them, its ``forward`` is given SRS ``[item, *axes]``, with
            the other axes folded into the samples, and its result is unfolded again. With
            the subcarriers among them, ``sounded`` is folded alike.
    """

    method: str
    task: ClassVar[str]
    decision_axes: ClassVar[Axes]
    modelled_axes: ClassVar[Axes]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.method = vars(cls).get("method", cls.__name__)
        if Axis.SUBCARRIER in (axes := vars(cls).get("modelled_axes", ())):
            cls.is_wideband = True
        if axes and "forward" in vars(cls):
            cls.forward = _over(axes, cls.forward)  # type: ignore[method-assign, assignment]

    @property
    def is_trainable(self) -> bool:
        """Whether its output is meaningless until it has been fitted."""
        learns = any(parameter.requires_grad for parameter in self.parameters())
        return learns or bool(self.missing_sizes())

    def name_variant(self, **variants: bool) -> None:
        """Append to :attr:`method` each variant that applies."""
        suffixes = (name.replace("_", "-") for name, applies in variants.items() if applies)
        self.method = "-".join([self.method, *suffixes])

    def forward(self, observation: Observation) -> Tensor:
        raise NotImplementedError

    def decide(self, observation: Observation) -> Tensor:
        """Call the policy and hold its output to the contract of its kind."""
        decision = self(observation)
        axes = [*self.decision_axes, *[Axis.SUBCARRIER] * observation.is_wideband]
        shape = [observation.srs.shape[axis] for axis in axes]
        if list(decision.shape) != shape or not decision.is_complex():
            raise InputError(
                f"{type(self).__name__} must return a complex tensor of shape {shape}, "
                f"but returned {decision.dtype} of shape {list(decision.shape)}."
            )
        return decision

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


class Estimator(Policy):
    """Returns the channel estimate, in the shape of the SRS.

    Unless it is wideband, it is given each sounded subcarrier as a sample of its own.

    Attributes:
        splits_polarizations: Whether it is given each polarisation as a sample too.
    """

    task = "estimation"
    decision_axes = CHANNEL_AXES
    splits_polarizations: ClassVar[bool] = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given, call = [*args, *kwargs.values()], super().__call__
        is_usual = len(given) == 1 and isinstance(given[0], Observation)
        if is_usual and (view := self.narrowing(given[0])):
            return view.joined([call(part) for part in view.parts()])
        return call(*args, **kwargs)

    def narrowing(self, observation: Observation) -> Narrowing | None:
        """How the observation has to be taken apart for this estimator, if at all."""
        if not observation.is_wideband and (self.is_wideband or observation.sounded is not None):
            needs = type(self).__name__ if self.is_wideband else "sounded"
            raise SizeError(f"{needs} needs SRS with subcarriers, but this is narrowband.")
        view = None if self.is_wideband else Narrowing(observation, self.splits_polarizations)
        return view if view and view.is_needed else None


class FittedEstimator(Estimator):
    """An estimator that is fitted to one large batch of channels, without gradients."""

    @property
    def is_trainable(self) -> bool:
        return True

    def fit(self, channel: Tensor, array: AntennaArray) -> None:
        """Learn from true channels, in the shape of an estimate."""
        raise NotImplementedError


class Precoder(Policy):
    """Returns the precoder, ``[sample, antenna, user]``. It is used at a total power of 1."""

    task = "precoding"
    decision_axes = PRECODER_AXES

    def decide(self, observation: Observation) -> Tensor:
        if observation.is_wideband:
            raise InputError("A precoder takes narrowband SRS; make each subcarrier a sample.")
        return normalize_power(super().decide(observation))


class Bound(Policy):
    """Marks a policy that is told the truth: a reference, not a method to deploy."""

    def truth(self, observation: Observation) -> Truth:
        if observation.truth is None:
            raise InputError(f"{type(self).__name__} needs the true channel, which is not given.")
        return observation.truth


def _over(axes: Axes, forward: Forward) -> Forward:
    """A ``forward`` of whole observations, from one that models only these axes."""

    @wraps(forward)
    def folding(policy: Policy, observation: Observation) -> Tensor:
        srs = observation.srs
        if Axis.SUBFRAME not in (*axes, *policy.decision_axes):
            raise InputError(f"{type(policy).__name__} is a precoder, so it must model subframes.")
        sounded = fold(observation.mask(), axes) if Axis.SUBCARRIER in axes else None
        decision = forward(policy, replace(observation, srs=fold(srs, axes), sounded=sounded))
        kept = [axis for axis in axes if axis in (*policy.decision_axes, Axis.SUBCARRIER)]
        shape = srs.shape[: len(policy.decision_axes) + observation.is_wideband]
        return unfold(decision, kept, shape)

    return folding
