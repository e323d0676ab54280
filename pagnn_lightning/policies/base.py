"""What every method is: a module from an observation to a decision."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal, get_args

from torch import Tensor

from pagnn_lightning.errors import MAX_USERS, InputError, check_count
from pagnn_lightning.policies.adapter import Adapter, PerGroup, PerSubcarrier, over_axes
from pagnn_lightning.policies.aliases import keep_released_names
from pagnn_lightning.policies.observation import Observation, Recorded, Truth
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.policies.sizing import FROM_DATA, SizedByData
from pagnn_lightning.policies.training import Provenance, Recipe
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import CHANNEL_AXES, PRECODER_AXES, Axes, Axis
from pagnn_lightning.radio.constraints import Constraint, check_power
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.measures import normalize_power
from pagnn_lightning.radio.problem import PAPERS_PROBLEM, Problem

__all__ = ["FROM_DATA", "Estimator", "Observation", "Precoder", "Truth"]

Input = Literal[
    "noise_power",
    "motion",
    "doppler",
    "user_doppler",
    "schedule",
    "downlink_snr",
    "problem",
    "user_weights",
    "user_noise_power",
    "user_downlink_snr",
    "streams",
    "srs_covariance",
    "true_channel",
]
Output = Literal["variance", "posterior"]


class SizeError(InputError):
    """The input has a size that the policy can't serve."""


class Policy(SizedByData):
    """A map from an :class:`Observation` to a decision. Most are an Estimator or a Precoder.

    Its class declares what it models, uses and gives, and the rest of the package goes by that.

    Attributes:
        method: What runs and tables call it. By default, the name of its class.
        modelled_axes: If a class sets them, its ``forward`` is given SRS ``[item, *axes]``, with
            the other axes folded into the samples, and its result is unfolded again. With
            the subcarriers among them, ``sounded`` is folded alike.
        serves_arrays: Its weights suit only the ``trained`` kind of array; all ``uniform`` ones
            if they were trained on a range of rows; or ``any``, even one of unknown geometry.
        takes_narrowband: Whether a wideband policy also takes SRS with no subcarriers.
        uses: What has to be measured or given for it. ``noise_power`` also sets the scale of the
            SRS. With ``motion`` it looks past the last subframe, and with ``doppler`` it needs
            the largest shift for that. It may use each ``user_doppler``, and with ``schedule``
            it follows hopping and missed soundings itself. A precoder may solve any ``problem``,
            and may use the ``user_weights`` and each ``user_noise_power`` or ``user_downlink_snr``.
            With ``streams`` it serves users with several antennas as such. With
            ``srs_covariance``, its prior is the covariance of the whole input.
            Only a genie-aided bound uses the ``true_channel``.
        gives: Besides its decision: an estimate's ``variance``, or the ``posterior`` of the
            channel that it precodes for. Either comes from its method ``posterior``.
        recipe: The settings that a task trains it with, unless it is given others.
        provenance: Set once its weights are loaded or trained. A task then fine-tunes them.
    """

    method: str
    task: ClassVar[str] = "other"
    decision_axes: ClassVar[Axes] = ()
    modelled_axes: ClassVar[Axes]
    serves_arrays: ClassVar[Literal["trained", "uniform", "any"]] = "trained"
    takes_narrowband: ClassVar[bool] = False
    uses: ClassVar[tuple[Input, ...]] = ("noise_power",)
    gives: ClassVar[tuple[Output, ...]] = ()
    recipe: ClassVar[Recipe] = Recipe()
    provenance: Provenance | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        keep_released_names(cls)
        cls.method = vars(cls).get("method", cls.__name__)
        for name, known in (("uses", get_args(Input)), ("gives", get_args(Output))):
            if not set(getattr(cls, name)) <= set(known):
                raise InputError(f"{cls.__name__}.{name} must be a tuple of some of {known}.")
        if Axis.SUBCARRIER in (axes := vars(cls).get("modelled_axes", ())):
            cls.is_wideband = True
        if axes and "forward" in vars(cls):
            cls.forward = over_axes(axes, cls.forward)  # type: ignore[method-assign, assignment]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """The one way to ``forward``: through the adapter, and with any missing sizes filled in."""
        given, call = [*args, *kwargs.values()], super().__call__
        is_usual = len(given) == 1 and isinstance(given[0], Observation)  # A user's may take more.
        adapter = self.adapter(given[0]) if is_usual else None
        parts = adapter.parts() if adapter else given
        if self.missing_sizes() or (is_usual and self.has_open_directions()):
            self._size_for_input(parts[0])
        return adapter.joined([call(part) for part in parts]) if adapter else call(*args, **kwargs)

    def forward(self, observation: Observation) -> Tensor:
        raise NotImplementedError

    def decide(self, observation: Observation) -> Tensor:
        """Call the policy and hold its output to the contract of its kind."""
        decision, shape = self(observation), self._decision_shape(observation)
        if self.decision_axes and (list(decision.shape) != shape or not decision.is_complex()):
            raise InputError(
                f"{type(self).__name__} must return a complex tensor of shape {shape}, "
                f"but returned {decision.dtype} of shape {list(decision.shape)}."
            )
        return decision

    def adapter(self, observation: Observation) -> Adapter | None:
        """What takes the observation apart for this policy, if it does not model all of it."""
        return None

    def _decision_shape(self, observation: Observation) -> list[int]:
        shape = observation.srs.shape
        return [*(shape[axis] for axis in self.decision_axes), *shape[Axis.SUBCARRIER :]]

    @property
    def is_trainable(self) -> bool:
        """Whether its output is meaningless until it has been fitted."""
        learns = any(parameter.requires_grad for parameter in self.parameters())
        return learns or bool(self.missing_sizes())

    def loaded_parts(self) -> list[Path | type]:
        """The weight files and the classes that it loads by itself, which decide its results."""
        return []

    def name_variant(self, **variants: bool) -> None:
        """Append to :attr:`method` each variant that applies."""
        suffixes = (name.replace("_", "-") for name, applies in variants.items() if applies)
        self.method = "-".join([self.method, *suffixes])

    def require_band(self, observation: Observation) -> None:
        """Refuse narrowband SRS, if the policy or a mask needs subcarriers."""
        needs_band = self.is_wideband and not self.takes_narrowband
        if not observation.is_wideband and (needs_band or observation.sounded is not None):
            needs = "sounded" if observation.sounded is not None else type(self).__name__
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

    def _lacks_band(self, observation: Observation) -> bool:
        """Whether the SRS has subcarriers that the policy does not model."""
        self.require_band(observation)
        return observation.is_wideband and not self.is_wideband


class Estimator(Policy):
    """Returns the channel estimate, in the shape of the SRS.

    Unless it is wideband, it is given each sounded subcarrier as a sample of its own.

    Attributes:
        splits_polarizations: Whether it is given each polarisation as a sample too.
        predicts: Whether it returns only the subframe at the horizon. If a prediction is asked of
            any other estimator, its last subframe stands for that.
        learns_by: ``gradients``, or its method ``fit`` on one large batch of channels.
    """

    task = "estimation"
    decision_axes = CHANNEL_AXES
    splits_polarizations: ClassVar[bool] = False
    predicts: ClassVar[bool] = False
    learns_by: ClassVar[Literal["gradients", "fit"]] = "gradients"

    def forward(self, observation: Observation) -> Tensor:
        return self.posterior(observation).mean

    def posterior(self, observation: Observation) -> Estimate:
        """If it gives a ``variance``, define this in place of ``forward``."""
        raise NotImplementedError(f"{type(self).__name__} must define forward or posterior.")

    def fit(self, channel: Tensor, array: AntennaArray) -> None:
        """Learn from true channels, in the shape of an estimate."""
        raise NotImplementedError

    def decide(self, observation: Observation) -> Tensor:
        return wanted_subframes(super().decide(observation), observation)

    def adapted_posterior(self, observation: Observation) -> Estimate:
        """:meth:`posterior` through the adapter, as a call goes to ``forward``."""
        if not (adapter := self.adapter(observation)):
            return self.posterior(observation)
        parts = [self.posterior(part) for part in adapter.parts()]
        variances = [part.error_variance.expand_as(part.mean) for part in parts]
        variance = adapter.joined(variances).mean(Axis.ANTENNA, keepdim=True)
        if observation.sounded is not None:  # It knows nothing of a subcarrier without a pilot.
            sounded = observation.mask()[..., -variance.shape[Axis.SUBFRAME] :, :].contiguous()
            variance = variance.where(sounded.to(variance.device, non_blocking=True), 1)
        return Estimate(adapter.joined([part.mean for part in parts]), variance)

    def posteriors(self, observation: Observation, horizons: Sequence[float]) -> Estimate:
        """For one that ``predicts``, :meth:`adapted_posterior` with a subframe for each horizon."""
        return Estimate.in_turn(
            [self.adapted_posterior(replace(observation, horizon=h)) for h in horizons]
        )

    def adapter(self, observation: Observation) -> Adapter | None:
        lacks_band = self._lacks_band(observation)
        if self.predicts and not (observation.horizon or observation.is_prediction):
            raise InputError(f"{self.method} predicts a later subframe, so give it a horizon.")
        if lacks_band:
            return PerSubcarrier(observation, self.splits_polarizations)
        splits = self.splits_polarizations and observation.array.polarizations > 1
        return Adapter(observation, splits) if splits and not self.is_wideband else None

    @property
    def is_trainable(self) -> bool:
        return self.learns_by == "fit" or super().is_trainable

    def _decision_shape(self, observation: Observation) -> list[int]:
        shape = super()._decision_shape(observation)
        shape[Axis.SUBFRAME] = 1 if self.predicts else shape[Axis.SUBFRAME]
        return shape


class Predictor(Estimator):
    """An estimator of the subframe at the horizon. Define ``prediction``, or only ``posterior``."""

    predicts = True
    uses: ClassVar[tuple[Input, ...]] = ("noise_power", "motion", "doppler")
    gives = ("variance",)

    def prediction(self, observation: Observation) -> Prediction:
        raise NotImplementedError

    def posterior(self, observation: Observation) -> Estimate:
        estimate = self.prediction(observation).as_estimate()
        return Estimate(estimate.mean.to(observation.srs.dtype), estimate.error_variance)


class Precoder(Policy):
    """Returns the precoder, ``[sample, antenna, user]``. It is used within its constraint.

    On a wideband link it has a last axis of subcarriers, and each group uses its centre's.
    Unless the precoder is wideband itself, it is given each group as a sample of its own.

    Attributes:
        joins_polarizations: Whether it can precode for a panel with more polarisations than it
            was trained on.
        problem: Its objective and its constraint. A task sets them, and a checkpoint keeps them.
    """

    problem = PAPERS_PROBLEM
    tied_users = 1, 0
    task = "precoding"
    decision_axes = PRECODER_AXES
    uses: ClassVar[tuple[Input, ...]] = ("noise_power", "motion", "doppler", "downlink_snr")
    joins_polarizations: ClassVar[bool] = False

    def posterior(self, observation: Observation) -> Prediction:
        """If it gives this, it is trained on the likelihood of the downlink channel."""
        raise NotImplementedError

    def decide(self, observation: Observation) -> Tensor:
        """A network ends in the constraint that it is trained under, and then any other holds."""
        own, asked = self.problem.constraint, self.problem_in(observation)
        if "streams" not in self.uses and observation.streams != observation.user_antennas:
            raise InputError(
                f"{self.method} takes each of a user's antennas as a user, so it sends as many "
                f"streams, not {observation.streams}."
            )
        precoder = super().decide(replace(observation, problem=asked))
        is_network = "problem" not in self.uses and self._has_weights
        if is_network:
            precoder = project(precoder, observation.groups, own.saturate)
        if not (is_network and asked.constraint is own):
            precoder = project(precoder, observation.groups, asked.constraint.project)
        _check_own_constraint(asked.constraint, precoder)
        return precoder

    def know_users(self, user_antennas: int, embedded_users: int) -> None:
        """For a network whose weights are tied to those counts, if they are above 1 and 0."""
        check_count("embedded_users", embedded_users, 0, MAX_USERS)
        self.name_variant(mimo=user_antennas > 1, user_embedding=embedded_users > 0)
        self.tied_users = user_antennas, embedded_users
        if user_antennas > 1:
            self.uses = (*self.uses, "streams")  # type: ignore[misc]

    def problem_in(self, observation: Observation) -> Problem:
        return observation.problem or self.problem

    def shortcomings(
        self, asked: Problem, has_weights: bool, trained_for: Problem, name: str
    ) -> list[str]:
        """A warning of what it ignores of a problem, if anything."""
        ignored = ["the users' weights"] * (has_weights and "user_weights" not in self.uses)
        known = trained_for if self._has_weights else PAPERS_PROBLEM
        for part, text in asked.names().items():
            if "problem" not in self.uses and known.names()[part] != text:
                ignored.append(f"the {part} {text}")
        fitted = "; its result only keeps to the constraint"
        return [f"{name} ignores {' and '.join(ignored)}{fitted}."] * bool(ignored)

    @property
    def _has_weights(self) -> bool:
        return next(self.parameters(), None) is not None

    def _decision_shape(self, observation: Observation) -> list[int]:
        shape = super()._decision_shape(observation)
        shape[Axis.USER] = shape[Axis.USER] // observation.user_antennas * observation.streams
        return shape

    def _first_streams(self, output: Tensor, observation: Observation) -> Tensor:
        """A network gives a beam for each of a user's antennas, of which the first are sent."""
        if observation.streams == observation.user_antennas:
            return output
        each = output.unflatten(Axis.USER, (-1, observation.user_antennas))
        return each[:, :, :, : observation.streams].flatten(2, 3)

    def _at_unit_power(self, output: Tensor) -> Tensor:
        """How a shipped network's ``forward`` ends. Any other constraint takes the raw output."""
        return normalize_power(output) if self.problem.has_unit_power else output

    def adapter(self, observation: Observation) -> Adapter | None:
        user_antennas, users = self.tied_users
        if user_antennas > 1:
            self.require_size("user_antennas", user_antennas, observation.user_antennas)
        if users:
            self.require_size("users", users, observation.srs.shape[Axis.USER] // user_antennas)
        return PerGroup(observation) if self._lacks_band(observation) else None


class Bound(Policy):
    """A genie-aided reference with perfect channel state information (CSI), not one to deploy."""

    uses: ClassVar[tuple[Input, ...]] = ("true_channel",)

    def truth(self, observation: Observation) -> Truth:
        if observation.truth is None:
            raise InputError(f"{type(self).__name__} needs the true channel, which is not given.")
        if isinstance(observation.truth, Recorded):
            raise InputError(f"{self.method} needs the true channel, which a recording lacks.")
        return observation.truth


def project(precoder: Tensor, groups: Groups, onto: Callable[[Tensor], Tensor]) -> Tensor:
    """The precoder that is transmitted: one for each group, and all together within a limit."""
    shared = groups.at_centres(precoder.reshape(*precoder.shape[:3], groups.subcarriers))
    return onto(groups.spread(shared)).view(precoder.shape)


def _check_own_constraint(constraint: Constraint, precoder: Tensor) -> None:
    """A user's may be written for other axes. A GPU's training step is not made to wait for it."""
    is_shipped = type(constraint).__module__ == Constraint.__module__
    would_wait = precoder.requires_grad and not precoder.is_cpu
    if not (is_shipped or would_wait or precoder.is_meta):
        as_given = precoder.reshape(*precoder.shape[:3], -1)
        check_power(as_given, f"The constraint {type(constraint).__name__}")


def wanted_subframes(estimate: Tensor, observation: Observation) -> Tensor:
    """All of an estimate, or for a prediction its last subframe."""
    return estimate.narrow(Axis.SUBFRAME, -1, 1) if observation.is_prediction else estimate
