"""What every method is: a module from an observation to a decision."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ClassVar

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.narrowing import Middles, Narrowing
from pagnn_lightning.policies.observation import Observation, Recorded, Truth
from pagnn_lightning.policies.sizing import FROM_DATA, SizedByData
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import CHANNEL_AXES, PRECODER_AXES, Axes, Axis, fold, unfold
from pagnn_lightning.radio.devices import take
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
        decision, shape = self(observation), self._decision_shape(observation)
        if list(decision.shape) != shape or not decision.is_complex():
            raise InputError(
                f"{type(self).__name__} must return a complex tensor of shape {shape}, "
                f"but returned {decision.dtype} of shape {list(decision.shape)}."
            )
        return decision

    def _decision_shape(self, observation: Observation) -> list[int]:
        axes = [*self.decision_axes, *[Axis.SUBCARRIER] * observation.is_wideband]
        return [observation.srs.shape[axis] for axis in axes]

    def require_band(self, observation: Observation) -> None:
        """Refuse narrowband SRS, if the policy or a mask needs subcarriers."""
        if not observation.is_wideband and (self.is_wideband or observation.sounded is not None):
            needs = type(self).__name__ if self.is_wideband else "sounded"
            raise SizeError(f"{needs} needs SRS with subcarriers, but this is narrowband.")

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
        predicts: Whether it returns only the subframe at the horizon. If a prediction is asked of
            any other estimator, its last subframe stands for that.
    """

    task = "estimation"
    decision_axes = CHANNEL_AXES
    splits_polarizations: ClassVar[bool] = False
    predicts: ClassVar[bool] = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        observation, call = _observation_in(args, kwargs), super().__call__
        if observation and (view := self.narrowing(observation)):
            return view.joined([call(part) for part in view.parts()])
        return call(*args, **kwargs)

    def decide(self, observation: Observation) -> Tensor:
        return wanted_subframes(super().decide(observation), observation)

    def _decision_shape(self, observation: Observation) -> list[int]:
        shape = super()._decision_shape(observation)
        shape[Axis.SUBFRAME] = 1 if self.predicts else shape[Axis.SUBFRAME]
        return shape

    def narrowing(self, observation: Observation) -> Narrowing | None:
        """How the observation has to be taken apart for this estimator, if at all."""
        self.require_band(observation)
        if self.predicts and not observation.horizon:
            raise InputError(f"{self.method} predicts a later subframe, so give it a horizon.")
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
    """Returns the precoder, ``[sample, antenna, user]``. It is used at a total power of 1.

    On a wideband link it has a last axis of subcarriers, and each group uses its middle one's.
    Unless the precoder is wideband itself, it is given each group as a sample of its own.
    """

    task = "precoding"
    decision_axes = PRECODER_AXES

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        observation = _observation_in(args, kwargs)
        if observation and (view := self.narrowing(observation)):
            return view.spread(super().__call__(view.observation()))
        return super().__call__(*args, **kwargs)

    def decide(self, observation: Observation) -> Tensor:
        precoder = super().decide(observation)
        if not observation.is_wideband:
            return normalize_power(precoder)
        shared = take(precoder, -1, observation.groups.middles)
        return observation.groups.spread(normalize_power(shared, (Axis.ANTENNA, Axis.USER)))

    def narrowing(self, observation: Observation) -> Middles | None:
        """How the observation has to be taken apart for this precoder, if at all."""
        self.require_band(observation)
        return Middles(observation) if observation.is_wideband and not self.is_wideband else None


class Bound(Policy):
    """Marks a policy that is told the truth: a reference, not a method to deploy."""

    def truth(self, observation: Observation) -> Truth:
        if observation.truth is None:
            raise InputError(f"{type(self).__name__} needs the true channel, which is not given.")
        if isinstance(observation.truth, Recorded):
            raise InputError(f"{self.method} needs the true channel, which a recording lacks.")
        return observation.truth


def wanted_subframes(estimate: Tensor, observation: Observation) -> Tensor:
    """All of an estimate, or for a prediction its last subframe."""
    return estimate.narrow(Axis.SUBFRAME, -1, 1) if observation.is_prediction else estimate


def _observation_in(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Observation | None:
    """The one argument of a usual call. A user's module may take others."""
    given = [*args, *kwargs.values()]
    return given[0] if len(given) == 1 and isinstance(given[0], Observation) else None


def _over(axes: Axes, forward: Forward) -> Forward:
    """A ``forward`` of whole observations, from one that models only these axes."""

    @wraps(forward)
    def folding(policy: Policy, observation: Observation) -> Tensor:
        srs = observation.srs
        if Axis.SUBFRAME not in (*axes, *policy.decision_axes):
            raise InputError(f"{type(policy).__name__} is a precoder, so it must model subframes.")
        sounded = fold(observation.mask(), axes) if Axis.SUBCARRIER in axes else None
        decision = forward(policy, replace(observation, srs=fold(srs, axes), sounded=sounded))
        if Axis.SUBFRAME in policy.decision_axes:
            return unfold(decision, axes, srs.shape)
        decision = decision.unsqueeze(1 + axes.index(Axis.SUBFRAME))
        return unfold(decision, axes, srs.shape).squeeze(Axis.SUBFRAME)

    return folding
