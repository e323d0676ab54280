"""What every method is: a module from an observation to a decision."""

from pathlib import Path
from typing import Any, ClassVar, Literal, get_args

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.adapter import Adapter, over_axes
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.sizing import SizedByData
from pagnn_lightning.policies.training import Provenance, Recipe
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import Axes, Axis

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
