"""Going through the classes that a config names, and their arguments, without importing any."""

import ast
import inspect
import sys
import textwrap
from collections.abc import Callable
from typing import Any

from pagnn_lightning.configurable import (
    dataclass_of,
    is_own_class,
    names_a_class,
    parameters_of,
    with_arguments,
)

Arguments = dict[str, Any]
Change = Callable[[type, Arguments], Arguments]


def map_arguments(config: Any, change: Change) -> Any:
    """A config in which the arguments of each class and dataclass have been changed.

    Importing could run any code, so a class that is not yet imported is passed over.
    """
    if isinstance(config, list):
        return [map_arguments(part, change) for part in config]
    if not isinstance(config, dict):
        return config
    kind = _imported_class(config.get("class_path"))
    given = config.get("init_args", {})
    if kind is None or not isinstance(given, dict):
        return {key: map_arguments(part, change) for key, part in config.items()}
    return with_arguments(config, _changed(kind, given, change))


def entries_for(kind: type, table: dict[str, Arguments]) -> Arguments:
    """A table's entries for the arguments that a class takes.

    The table is keyed by the names of this package's classes. A class's own entries outrank those
    of its bases.
    """
    entries: Arguments = {}
    for base in reversed(kind.__mro__):
        if is_own_class(base):
            entries |= table.get(base.__name__, {})
    if not entries:
        return {}
    taken = parameters_of(kind).keys() - _fixed_by_a_subclass(kind)
    return {name: value for name, value in entries.items() if name in taken}


def _changed(kind: type, given: Arguments, change: Change) -> Arguments:
    parameters = parameters_of(kind)
    arguments = {}
    for name, value in change(kind, given).items():
        dataclass = dataclass_of(parameters.get(name))
        if dataclass and isinstance(value, dict) and not names_a_class(value):
            arguments[name] = _changed(dataclass, value, change)
        else:
            arguments[name] = map_arguments(value, change)
    return arguments


def _fixed_by_a_subclass(kind: type) -> set[str]:
    """The keywords that a user's constructor passes on itself, as in ``__init__(width=8)``.

    Giving one of them through its ``**kwargs`` as well would be a ``TypeError``.
    """
    names: set[str] = set()
    for base in kind.__mro__:
        if is_own_class(base):
            break
        if "__init__" in vars(base):
            own_parameters = parameters_of(base, inherited=False)
            names |= _keywords_in(vars(base)["__init__"]) - own_parameters.keys()
    return names


def _keywords_in(function: Callable[..., Any]) -> set[str]:
    """The names of the keyword arguments in all the calls that a function makes."""
    try:
        source = textwrap.dedent(inspect.getsource(function))
    except (OSError, TypeError):  # It has no source.
        return set()
    nodes = ast.walk(ast.parse(source))
    return {node.arg for node in nodes if isinstance(node, ast.keyword) and node.arg}


def _imported_class(path: Any) -> type | None:
    module, _, name = str(path).rpartition(".")
    found = getattr(sys.modules.get(module), name, None)
    return found if isinstance(found, type) else None
