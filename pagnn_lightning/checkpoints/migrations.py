"""Reading what earlier releases stored, so that it means what it meant then.

A stored config lacks the arguments that were added after it, and some leave out those that were
at their defaults. Both tables are keyed by a class's name, and hold for its subclasses too.
"""

import sys
from collections.abc import Callable
from typing import Any

from pagnn_lightning.configurable import dataclass_of, parameters_of

Arguments = dict[str, Any]

# Each argument that is newer than release 0.1.0, with the value that gives the behaviour before it.
# A fingerprint leaves it out while it has that value, so finished runs are still found.
ADDED_ARGUMENTS: dict[str, Arguments] = {}
# Each older argument whose default has changed since, with its default in release 0.1.0.
CHANGED_DEFAULTS: dict[str, Arguments] = {}

# Release 0.1.0 put these into the configs and the commands of a study's runs.
_STUDY_TAGS = ("mlflow.parentRunId", "mlflow.runName")
_STUDY_TAG_PREFIX = "study."


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A stored config, with each argument that it lacks at the value that it had then."""
    return map_arguments(config, lambda kind, given: earlier_defaults(kind) | given)


def upgraded_file(config: dict[str, Any]) -> dict[str, Any]:
    """A config file. One that a run wrote is upgraded, and a user's own takes today's defaults."""
    run = config.get("run")
    is_from_a_run = isinstance(run, dict) and {"tags", "checkpoint_steps", "patience_s"} <= set(run)
    return upgraded_config(config) if is_from_a_run else config


def without_added_arguments(config: Any) -> Any:
    """A config as release 0.1.0 would have written it, as far as that behaved the same."""

    def older(kind: type, given: Arguments) -> Arguments:
        added = _entries(ADDED_ARGUMENTS, kind)
        return {name: v for name, v in given.items() if name not in added or v != added[name]}

    return map_arguments(config, older)


def without_study_tags(tags: dict[str, str]) -> dict[str, str]:
    """A run that repeats one of a study's is no part of that study."""
    if "study.job" not in tags:
        return tags
    return {
        key: value
        for key, value in tags.items()
        if key not in _STUDY_TAGS and not key.startswith(_STUDY_TAG_PREFIX)
    }


def earlier_defaults(kind: type) -> Arguments:
    """The arguments that meant something else when release 0.1.0 left them out."""
    return _entries(CHANGED_DEFAULTS, kind) | _entries(ADDED_ARGUMENTS, kind)


def map_arguments(config: Any, change: Callable[[type, Arguments], Arguments]) -> Any:
    """A config in which the arguments of each class and dataclass have been changed.

    It imports nothing, since that could run any code, and passes over classes that need it.
    """
    if isinstance(config, list):
        return [map_arguments(part, change) for part in config]
    if not isinstance(config, dict):
        return config
    kind = _imported_class(config.get("class_path"))
    if kind is None or not isinstance(config.get("init_args", {}), dict):
        return {key: map_arguments(part, change) for key, part in config.items()}
    arguments = _changed(kind, config.get("init_args", {}), change)
    rest = {key: value for key, value in config.items() if key != "init_args"}
    return rest | ({"init_args": arguments} if arguments else {})


def _changed(
    kind: type, given: Arguments, change: Callable[[type, Arguments], Arguments]
) -> Arguments:
    parameters, arguments = parameters_of(kind), {}
    for name, value in change(kind, given).items():
        fields_of = dataclass_of(parameters.get(name))
        if fields_of and isinstance(value, dict) and "class_path" not in value:
            arguments[name] = _changed(fields_of, value, change)
        else:
            arguments[name] = map_arguments(value, change)
    return arguments


def _entries(table: dict[str, Arguments], kind: type) -> Arguments:
    """A table's entries for the arguments that a class takes. Its own outrank its bases'."""
    entries: Arguments = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("pagnn_lightning."):
            entries |= table.get(base.__name__, {})
    return {name: value for name, value in entries.items() if name in parameters_of(kind)}


def _imported_class(path: Any) -> type | None:
    module, _, name = str(path).rpartition(".")
    found = getattr(sys.modules.get(module), name, None)
    return found if isinstance(found, type) else None
