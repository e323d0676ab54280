"""What every method is: a module from an observation to a decision."""

from pathlib import Path
from typing import Any, ClassVar, Literal, get_args

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.adapter import ENTRIES_AT_ONCE, Adapter, over_axes
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.sizing import SizedByData
from pagnn_lightning.policies.training import Provenance, Recipe
from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import AntennaArray, require_uniform
from pagnn_lightning.radio.axes import Axes, Axis

Input = Literal[
    "noise_power",  # The SRS's noise. A receiver also scales the SRS by it.
    "motion",  # The policy predicts the channel beyond the last subframe.
    "doppler",  # It needs the largest Doppler shift for that.
    "schedule",  # It follows hopping and missed soundings itself.
    "downlink_snr",
    "problem",  # It solves any objective under any constraint.
    "user_weights",
    "user_doppler",  # These three: a value for each user, in place of one for all.
    "user_noise_power",
    "user_downlink_snr",
    "streams",  # It serves users with several antennas as such.
    "srs_covariance",  # Its prior is the covariance of the whole input.
    "true_channel",  # Only a genie-aided bound may use it.
]
Output = Literal["variance", "posterior"]


class SizeError(InputError):
    """The input has a size that the policy can't serve."""


def observation_among(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Observation | None:
    """A call's only argument, or None if the call is to a ``forward`` with other arguments."""
    given = [*args, *kwargs.values()]
    return given[0] if len(given) == 1 and isinstance(given[0], Observation) else None


class Policy(SizedByData):
    """The base of all methods: a module whose ``forward`` takes an :class:`Observation`.

    Subclass :class:`Estimator` or :class:`Precoder`, and set any of these class attributes.

    Attributes:
        method: Its name in runs and tables. By default, the name of its class.
        is_wideband: Whether its ``forward`` takes SRS with a last axis of subcarriers.
        modelled_axes: A tuple of :class:`.Axis`. If set, ``forward`` gets SRS ``[item, *axes]``,
            with all other axes folded into the items, and its result is unfolded again. With the
            subcarriers among them, ``sounded`` is folded alike.
        serves_arrays: Which arrays its weights suit: only the kind that it was ``trained`` on, any
            ``uniform`` one if its training varied the rows, or ``any``, even an unknown one.
        takes_narrowband: Whether a wideband policy also takes narrowband SRS, as one subcarrier.
        link: ``surface`` or ``sites``, if it is for a reconfigurable surface or cell-free network.
        needs_full_srs: Whether it takes the SRS for the channel plus white noise, and so can't
            serve fewer pilots than antennas.
        uses: The inputs that it needs, as a tuple of the names in :mod:`pagnn_lightning.policies`.
        gives: ``("variance",)`` or ``("posterior",)``, if it defines the method ``posterior``.
        recipe: The :class:`Recipe` that a task trains it with, unless it is given other settings.
        provenance: Set once its weights are loaded or trained. A task then fine-tunes them.
    """

    method: str
    task: ClassVar[str] = "other"
    decision_axes: ClassVar[Axes] = ()
    modelled_axes: ClassVar[Axes]
    serves_arrays: ClassVar[Literal["trained", "uniform", "any"]] = "trained"
    takes_narrowband: ClassVar[bool] = False
    link: ClassVar[Literal["surface", "sites"] | None] = None
    needs_full_srs: ClassVar[bool] = False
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
        axes = vars(cls).get("modelled_axes", ())
        if Axis.SUBCARRIER in axes:
            cls.is_wideband = True
        if axes and "forward" in vars(cls):
            cls.forward = over_axes(axes, cls.forward)  # type: ignore[method-assign, assignment]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Fill in any missing sizes, and call ``forward`` through the adapter."""
        observation = observation_among(args, kwargs)
        if observation is None:
            if self.missing_sizes():
                self._size_for_input([*args, *kwargs.values()][0])
            return super().__call__(*args, **kwargs)

        if observation.operator:
            self.check_takes_fewer_pilots()
        adapter = self.adapter(observation)
        if self.missing_sizes() or self.has_auto_directions():
            self._size_for_input(adapter.observation if adapter else observation)
        call = super().__call__
        if adapter is None:
            return call(*args, **kwargs)
        parts = adapter.parts(self._entries_at_once(observation))
        return adapter.joined([call(part) for part in parts])

    def forward(self, observation: Observation) -> Tensor:
        raise NotImplementedError

    def decide(self, observation: Observation) -> Any:
        """Call the policy as a task does. An estimator or a precoder also checks the result."""
        return self(observation)

    def adapter(self, observation: Observation) -> Adapter | None:
        """The :class:`Adapter` that ``forward`` needs for this observation, or None."""
        return None

    def _entries_at_once(self, observation: Observation) -> int:
        """The most SRS entries that the adapter gives to one call without gradients."""
        return ENTRIES_AT_ONCE

    @property
    def is_trainable(self) -> bool:
        """Whether it has to be trained or fitted before its output means anything."""
        learns = any(parameter.requires_grad for parameter in self.parameters())
        return learns or bool(self.missing_sizes())

    def loaded_parts(self) -> list[Path | type]:
        """The weight files and the classes that it loads by itself, which decide its results."""
        return []

    def check_takes_fewer_pilots(self) -> None:
        if self.needs_full_srs:
            raise InputError(
                f"{self.method} needs a pilot from every antenna, so it takes no --data.sounding; "
                "the neural networks do, and so do estimation/lmmse, estimation/omp and "
                "precoding/wmmse-outdated."
            )

    def weights_to_load(self, stored: dict[str, Tensor]) -> dict[str, Tensor]:
        """Make room for a file's weights, and return all that the policy is to load."""
        return stored

    def name_variant(self, **variants: bool) -> None:
        """Extend :attr:`method` by each true keyword: ``no_skip=True`` appends ``-no-skip``."""
        for name, applies in variants.items():
            if applies:
                self.method += "-" + name.replace("_", "-")

    def require_size(self, name: str, built: int, given: int) -> None:
        """Raise an error if the size ``name`` is ``given`` otherwise than it was ``built``."""
        if built != given:
            raise SizeError(
                f"{type(self).__name__} was built for {name} = {built} and can't serve "
                f"{name} = {given}."
            )

    def require_axes(self, built: int, array: AntennaArray) -> Grid:
        """The array's grid. It must have ``built`` axes: 1 for a ULA, and 2 for a UPA."""
        grid = require_uniform(array, type(self).__name__).grid
        if len(grid) != built:
            kinds = {1: "a ULA", 2: "a UPA"}
            raise InputError(
                f"{type(self).__name__} was built for {kinds[built]} and can't serve "
                f"{kinds[len(grid)]}; train one for that array."
            )
        return grid
