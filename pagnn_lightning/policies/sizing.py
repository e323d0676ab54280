"""Modules that leave sizes to the data, and are built once they meet it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar

from torch import nn

from pagnn_lightning.configurable import Configurable
from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.band import Band, SubcarrierLine
from pagnn_lightning.radio.directions import enough_directions
from pagnn_lightning.radio.setting import Setting

FROM_DATA = 0
"""Default for a constructor's ``antennas``, ``users``, ``subframes`` or ``array_axes``.

It stands for the data's value, so a size is given once.
"""

SIZES: dict[str, Callable[[Setting], int]] = {
    "antennas": lambda setting: setting.array.antennas,
    "users": lambda setting: setting.user_ports,
    "subframes": lambda setting: setting.subframes,
    "array_axes": lambda setting: 1 if setting.array.is_level else 2,
}
# What "auto" comes to in a module that is given its sizes, and so is built before any data.
_WITHOUT_DATA = {"sees_weights": False, "user_antennas": 1, "operator_step": False}
AUTOMATIC = ("directions", *_WITHOUT_DATA)  # The arguments that may be "auto".


class SizedByData(Configurable, nn.Module):
    """While a size is missing, the constructor waits and the module has no weights.

    A task builds it when a trainer starts, and otherwise its first call does. An argument
    ``directions="auto"`` is settled at the same time, but the constructor does not wait for it.

    Attributes:
        is_wideband: Whether it models subcarriers, and so takes only SRS that has them.
    """

    is_wideband: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            cls.__init__ = _once_sized(cls.__init__)  # type: ignore[method-assign]

    def missing_sizes(self) -> list[str]:
        """The arguments that still wait for the data."""
        given = vars(self).get("_arguments", {})
        # A custom class may give one of these names to something else, such as a tensor.
        whole_numbers = [name for name in SIZES if type(given.get(name)) is int]
        return [name for name in whole_numbers if given[name] == FROM_DATA]

    def has_auto_directions(self) -> bool:
        """Whether ``directions`` is still ``"auto"``, to be chosen once the array is known."""
        return self._is_auto("directions")

    def use_directions(self, count: int) -> None:
        """Settle ``directions="auto"`` in a module that is built. Its weights stay its own."""
        self._arguments = self._arguments | {"directions": count}

    def size_for(self, setting: Setting, *others: Setting) -> None:
        """Build the module for this link, with enough directions for the other links too."""
        for part in self.given_parts().values():
            part.size_for(setting, *others)
        self.size_as(self._sizes_of(setting, *others))

    def given_parts(self) -> dict[str, "SizedByData"]:
        """The modules among its arguments, which are sized with it, by those arguments' names."""
        arguments = vars(self).get("_arguments", {})
        return {name: part for name, part in arguments.items() if isinstance(part, SizedByData)}

    def _sizes_of(self, setting: Setting, *others: Setting) -> dict[str, Any]:
        sizes = {name: size(setting) for name, size in SIZES.items()}
        sizes["sees_weights"] = bool(setting.user_weights)
        sizes["user_antennas"] = setting.user_antennas
        sizes["operator_step"] = not setting.sounding.is_full
        if self.has_auto_directions():
            arrays: list[AntennaArray] = [link.array for link in (setting, *others)]
            if self.is_wideband:
                arrays += [SubcarrierLine(link.subcarriers) for link in (setting, *others)]
            sizes["directions"] = max(map(enough_directions, arrays))
        return sizes

    def size_as(self, sizes: dict[str, Any]) -> None:
        """Build the module with these values of its missing sizes, or with a stored config's."""
        for name, part in self.given_parts().items():
            if name in sizes:
                part.size_as(sizes[name].get("init_args", {}))
        missing = self.missing_sizes()
        if missing:
            missing += [name for name in AUTOMATIC if self._is_auto(name) and name in sizes]
            self._arguments = self._arguments | {name: sizes[name] for name in missing}
            is_training = self.training
            type(self).__init__(self, **self._arguments)
            self.train(is_training)
        elif self.has_auto_directions() and isinstance(sizes.get("directions"), int):
            self.use_directions(sizes["directions"])

    def _is_auto(self, name: str) -> bool:
        value = vars(self).get("_arguments", {}).get(name)
        return isinstance(value, str) and value == "auto"

    def _size_for_input(self, observation: Any) -> None:
        users = observation.srs.shape[Axis.USER] // observation.user_antennas
        setting = Setting(
            observation.array,
            users,
            subframes=observation.srs.shape[Axis.SUBFRAME],
            band=Band(observation.groups.subcarriers),
            user_weights=() if observation.user_weights is None else (1.0,) * users,
            user_antennas=observation.user_antennas,
        )
        self.size_as(self._sizes_of(setting) | {"operator_step": observation.operator is not None})
        self.to(observation.srs.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Refuse weights before the module is built. Without ``strict`` they would be lost."""
        missing = self.missing_sizes()
        if missing and any(key.startswith(prefix) for key in state):
            raise InputError(f"{type(self).__name__} needs its {missing[0]} before its weights.")
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        missing = " and ".join(self.missing_sizes())
        return f"not built until the data gives {missing}" if missing else ""


def _once_sized(constructor: Callable[..., None]) -> Callable[..., None]:
    """A constructor that builds only an empty module while any size is missing."""

    @wraps(constructor)
    def construct(module: SizedByData, /, *args: Any, **kwargs: Any) -> None:
        if module.missing_sizes():
            nn.Module.__init__(module)
        else:
            constructor(module, *args, **kwargs)
            for name, value in _WITHOUT_DATA.items():
                if module._is_auto(name):
                    module._arguments[name] = value

    return construct
