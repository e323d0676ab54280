"""Objects as plain data and back: ``{"class_path": ..., "init_args": {...}}``, as in a config."""

import dataclasses
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import PurePath
from typing import Any, ClassVar, Self, get_args, get_origin

import numpy as np

UNSTORED = "unstored"  # The key that stands in for a value which is not plain data.
MAX_ARRAY_ENTRIES = 2**14  # Room for antenna positions, and none for a data set.
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Configurable:
    """Remembers its constructor's arguments, so that a checkpoint can say how to build it.

    Attributes:
        revision: A shipped class raises it with any correction that changes its results under the
            same arguments. Studies then redo the runs that use it.
        training_revision: Likewise for a policy, if only its training is changed.
    """

    revision: ClassVar[int] = 0
    training_revision: ClassVar[int] = 0
    _arguments: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        # Through vars(), since a frozen dataclass refuses an assignment.
        vars(self)["_arguments"] = _named_arguments(cls, args, kwargs)
        return self


def _named_arguments(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a constructor's call by their names, with the defaults."""
    try:
        bound = _signature(kind.__init__).bind_partial(*args, **kwargs)  # type: ignore[misc]
    except TypeError:  # The constructor will report it.
        return {}
    bound.apply_defaults()
    arguments: dict[str, Any] = {}
    for name, value in bound.arguments.items():
        parameter = bound.signature.parameters[name]
        if parameter.kind is parameter.VAR_KEYWORD:
            arguments |= value
        elif parameter.kind is not parameter.VAR_POSITIONAL or value:
            arguments[name] = value
    return arguments


def as_config(value: Any) -> Any:
    """Plain data that builds the value again, and that a checkpoint can hold without pickling."""
    if isinstance(value, Configurable):
        return with_arguments({"class_path": class_path(type(value))}, as_config(value._arguments))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return as_config(vars(value))
    if isinstance(value, dict):
        return {str(key): as_config(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_config(item) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return value.tolist() if value.size <= MAX_ARRAY_ENTRIES else {UNSTORED: "large array"}
    is_plain = value is None or type(value) in (bool, int, float, str)
    return value if is_plain else {UNSTORED: type(value).__name__}


def names_a_class(config: Any) -> bool:
    """Whether this is the config of an object, and not a plain value."""
    return isinstance(config, dict) and "class_path" in config


def with_arguments(config: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """A class's config with these as its ``init_args``. If they are empty, that key is left out."""
    changed = {key: value for key, value in config.items() if key != "init_args"}
    if arguments:
        changed["init_args"] = arguments
    return changed


def plain_numbers(value: Any, arrays: bool = False) -> Any:
    """The value with NumPy's scalars as Python's, at any depth. ``arrays`` makes lists too."""
    if isinstance(value, np.generic) or (arrays and isinstance(value, np.ndarray)):
        return value.tolist()
    if type(value) is dict:
        return {plain_numbers(key): plain_numbers(item, arrays) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(plain_numbers(item, arrays) for item in value)
    return value


def instantiate(config: Any, /, **given: Any) -> Any:
    """The inverse of :func:`as_config`. It imports what the config names, so vet that first.

    Args:
        config: A class's config, a list of configs, or a plain value.
        given: Ready arguments of that class, which replace the config's.
    """
    if isinstance(config, list):
        return [instantiate(item) for item in config]
    if isinstance(config, dict) and UNSTORED in config:
        raise TypeError(f"it was given a {config[UNSTORED]}, which a checkpoint can't store")
    if not names_a_class(config):
        return config
    kind = import_class(config["class_path"])
    arguments = config.get("init_args", {}) | config.get("dict_kwargs", {})
    remaining = {name: value for name, value in arguments.items() if name not in given}
    return kind(**built_arguments(kind, remaining), **given)


def built_arguments(kind: type, arguments: dict[str, Any]) -> dict[str, Any]:
    """A class's arguments as objects. A config gives a dataclass as just its fields."""
    parameters = parameters_of(kind)
    built = {}
    for name, value in arguments.items():
        dataclass = dataclass_of(parameters.get(name))
        if dataclass and holds_fields(value):
            built[name] = dataclass(**built_arguments(dataclass, value))
        else:
            built[name] = instantiate(value)
    return built


def holds_fields(value: Any) -> bool:
    """Whether a value in a config can be the fields of a dataclass."""
    return isinstance(value, dict) and not names_a_class(value) and UNSTORED not in value


def with_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """A class's config with the defaults of the arguments that it lacks, such as newer ones."""
    defaults = defaults_of(import_class(config["class_path"]))
    plain = {name: value for name, value in defaults.items() if not isinstance(value, dict)}
    return with_arguments(config, plain | config.get("init_args", {}))


def without_defaults(config: Any) -> Any:
    """A class's config without the arguments that are at their defaults."""
    if not names_a_class(config):
        return config
    defaults = defaults_of(import_class(config["class_path"]))
    changed = differing_from(defaults, config.get("init_args", {}))
    arguments = {name: without_defaults(value) for name, value in changed.items()}
    return with_arguments({"class_path": config["class_path"]}, arguments)


def differing_from(defaults: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that have no default, or another value."""
    return {
        name: value
        for name, value in arguments.items()
        if name not in defaults or value != defaults[name]
    }


def flatten(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested settings as dotted keys."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def class_path(kind: type) -> str:
    """The shortest path that imports a class, as jsonargparse writes it."""
    packages = kind.__module__.split(".")
    for depth in range(1, len(packages)):
        module = ".".join(packages[:depth])
        if getattr(sys.modules.get(module), kind.__qualname__, None) is kind:
            return f"{module}.{kind.__qualname__}"
    return f"{kind.__module__}.{kind.__qualname__}"


def is_own_class(kind: type) -> bool:
    """Whether this package defines the class, and not a user or a library."""
    return kind.__module__.startswith("pagnn_lightning.")


def import_class(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters_of(kind: type, inherited: bool = True) -> dict[str, inspect.Parameter]:
    """A constructor's named parameters, with those that its ``**kwargs`` pass on to a base's."""
    named: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__[:-1]:  # All but ``object``.
        if "__init__" not in vars(base):
            continue
        own = _signature(vars(base)["__init__"]).parameters
        kinds = {name: parameter.kind for name, parameter in own.items()}
        named = {name: own[name] for name in own if kinds[name] not in _VARIADIC} | named
        passes_on = inspect.Parameter.VAR_KEYWORD in kinds.values()
        if not (inherited and passes_on):
            break
    return named


def defaults_of(kind: type) -> dict[str, Any]:
    """A constructor's defaults, as plain data."""
    return {
        name: as_config(parameter.default)
        for name, parameter in parameters_of(kind).items()
        if parameter.default is not parameter.empty
    }


def dataclass_of(parameter: inspect.Parameter | None) -> type | None:
    """The dataclass that a parameter takes, alone or in a union such as ``Ranges | None``."""
    if parameter is None:
        return None
    annotation = parameter.annotation
    if get_origin(annotation) is dict:  # Its keys are no fields, whatever its values are.
        return None
    for option in get_args(annotation) or [annotation]:
        if isinstance(option, type) and dataclasses.is_dataclass(option):
            return option
    return None


@cache
def _signature(constructor: Callable[..., None]) -> inspect.Signature:
    """That of ``__init__``, without ``self``."""
    whole = inspect.signature(constructor)
    _, *parameters = whole.parameters.values()
    return whole.replace(parameters=parameters)
