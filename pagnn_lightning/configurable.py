"""Objects as plain data and back: ``{"class_path": ..., "init_args": {...}}``, as in a config."""

import dataclasses
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import PurePath
from typing import Any, ClassVar, Self

import numpy as np

UNSTORED = "unstored"  # The key that stands in for a value which is not plain data.
MAX_ARRAY_ENTRIES = 2**14  # Room for antenna positions, and none for a data set.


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
        arguments = vars(self)["_arguments"] = {}
        with suppress(TypeError):  # The constructor reports it.
            bound = _signature(cls.__init__).bind_partial(*args, **kwargs)
            bound.apply_defaults()
            for name, value in bound.arguments.items():
                kind = bound.signature.parameters[name].kind
                if kind is inspect.Parameter.VAR_KEYWORD:
                    arguments |= value
                elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
                    arguments[name] = value
        return self


def as_config(value: Any) -> Any:
    """Plain data that builds the value again, and that a checkpoint can hold without pickling."""
    if isinstance(value, Configurable):
        config = {"class_path": class_path(type(value))}
        return config | ({"init_args": as_config(value._arguments)} if value._arguments else {})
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


def plain_numbers(value: Any, arrays: bool = False) -> Any:
    """With Python's numbers for NumPy's, and if asked lists for its arrays, at any depth."""
    if isinstance(value, np.generic) or (arrays and isinstance(value, np.ndarray)):
        return value.tolist()
    if type(value) is dict:
        return {plain_numbers(key): plain_numbers(item, arrays) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(plain_numbers(item, arrays) for item in value)
    return value


def instantiate(config: Any) -> Any:
    """The inverse of :func:`as_config`. It imports what the config names, so vet that first."""
    if isinstance(config, list):
        return [instantiate(item) for item in config]
    if isinstance(config, dict) and UNSTORED in config:
        raise TypeError(f"it was given a {config[UNSTORED]}, which a checkpoint can't store")
    if not (isinstance(config, dict) and "class_path" in config):
        return config
    arguments = config.get("init_args", {}) | config.get("dict_kwargs", {})
    return import_class(config["class_path"])(**{k: instantiate(v) for k, v in arguments.items()})


def with_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """A class's config with the defaults of the arguments that it lacks, such as newer ones."""
    defaults = defaults_of(import_class(config["class_path"]))
    plain = {name: value for name, value in defaults.items() if not isinstance(value, dict)}
    arguments = plain | config.get("init_args", {})
    return config | ({"init_args": arguments} if arguments else {})


def without_defaults(config: Any) -> Any:
    """A class's config without the arguments that are at their defaults."""
    if not (isinstance(config, dict) and "class_path" in config):
        return config
    defaults = defaults_of(import_class(config["class_path"]))
    arguments = {
        name: without_defaults(value)
        for name, value in config.get("init_args", {}).items()
        if name not in defaults or value != defaults[name]
    }
    return {"class_path": config["class_path"]} | ({"init_args": arguments} if arguments else {})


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


def import_class(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters_of(kind: type, inherited: bool = True) -> dict[str, inspect.Parameter]:
    """A constructor's named parameters, with those that its ``**kwargs`` pass on to a base's."""
    named: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__[:-1]:
        if "__init__" in vars(base):
            own = _signature(vars(base)["__init__"]).parameters.values()
            fixed = (p for p in own if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
            named = {parameter.name: parameter for parameter in fixed} | named
            if not inherited or all(p.kind is not p.VAR_KEYWORD for p in own):
                break
    return named


def defaults_of(kind: type) -> dict[str, Any]:
    """A constructor's defaults, as plain data."""
    parameters = parameters_of(kind).values()
    return {p.name: as_config(p.default) for p in parameters if p.default is not p.empty}


def dataclass_of(parameter: inspect.Parameter | None) -> type | None:
    """The dataclass that a parameter takes, if it does. A config gives just its fields."""
    annotation = parameter and parameter.annotation
    options = getattr(annotation, "__args__", [annotation])
    return next((o for o in options if isinstance(o, type) and dataclasses.is_dataclass(o)), None)


@cache
def _signature(constructor: Callable[..., None]) -> inspect.Signature:
    whole = inspect.signature(constructor)
    return whole.replace(parameters=list(whole.parameters.values())[1:])
