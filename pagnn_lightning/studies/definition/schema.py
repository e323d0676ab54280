"""Checking the keys of a study file, and the type of each one's value."""

import argparse
import difflib
from collections import Counter
from typing import Any, Literal, get_type_hints, is_typeddict

from jsonargparse import ArgumentParser

from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.definition.flags import Flags, as_text

MAX_ENTRIES, MAX_NAME = 100, 60  # MLflow's tags hold a study's description, and have a limit.
_SET_BY_THE_STUDY = ("run", "ckpt_path", "seed_everything", "then_test")
Numbers = list[int | float]
Limits = tuple[int | float | None, int | float | None]
# The types that jsonargparse checks, in the words of a complaint.
_TYPES: dict[Any, str] = {
    list[int]: "a list of whole numbers",
    Numbers: "a list of numbers",
    Limits: "two numbers, or null for either",
    Literal["column", "page"]: "column or page",
    Literal["linear", "log"]: "linear or log",
    Literal["-", "--", "-.", ":"]: "one of '-', '--', '-.' and ':'",
    dict[str, str]: "a mapping of names to text",
    bool: "true or false",
}


def checked(given: Any, kind: type, subject: str, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """A mapping whose keys are the fields of that class, with each value of its field's type."""
    hints = {key: hint for key, hint in get_type_hints(kind).items() if key != "quantities"}
    if not isinstance(given, dict):
        raise InputError(f"{subject} must be a mapping with the keys {', '.join(hints)}.")
    for key in given.keys() - hints.keys():
        close = difflib.get_close_matches(str(key), hints, n=1)
        hint = f"did you mean {close[0]}?" if close else f"its keys are {', '.join(hints)}."
        raise InputError(f"{subject} has no key {key}; {hint}")
    if missing := [key for key in required if given.get(key) is None]:
        raise InputError(f"{subject} needs the key {missing[0]}.")
    return {key: _typed(v, hints[key], key) for key, v in given.items() if v is not None}


def _typed(value: Any, hint: Any, key: str) -> Any:
    if is_typeddict(hint):
        return checked(value, hint, key)
    if hint == Flags:
        flags = checked_flags(value, key)
        return flags if key == "settings" else {f: checked_entries(v, f) for f, v in flags.items()}
    if hint not in _TYPES:
        return str(value) if hint in (str, str | None) else value
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--value", type=hint)
    try:
        value = parser.parse_object({"value": value}).value
    except argparse.ArgumentError as error:
        raise InputError(f"{key} must be {_TYPES[hint]}, but is {value}.") from error
    if key == "seeds":
        check_distinct(checked_entries(value, key), "seed")
    return value


def check_distinct(entries: list[Any], kind: str, hint: str = "") -> None:
    keys = (float(entry) if is_number(entry) else as_text(entry) for entry in entries)
    entry, count = Counter(keys).most_common(1)[0]
    if count > 1:
        raise InputError(f"The {kind} {str(entry).removesuffix('.0')} is given twice{hint}.")


def checked_flags(given: Any, key: str) -> Flags:
    """Dotted flags, from dotted or nested keys. A class with its arguments is one value."""
    if not isinstance(given, dict):
        raise InputError(f"{key} must map flags to values, such as `data.users: 4`.")
    flags: Flags = {}
    for name, value in given.items():
        flag = str(name).removeprefix("--")
        if isinstance(value, dict) and "class_path" not in value and "train_ranges" not in flag:
            flags |= checked_flags({f"{flag}.{inner}": part for inner, part in value.items()}, key)
        elif flag.partition(".")[0] in _SET_BY_THE_STUDY:
            raise InputError(f"{key} can't hold {flag}, which the study sets itself.")
        else:
            flags[flag] = value
    return flags


def checked_entries(given: Any, key: str) -> list[Any]:
    if not isinstance(given, list) or not 0 < len(given) <= MAX_ENTRIES:
        raise InputError(f"{key} must be a list of 1 to {MAX_ENTRIES} entries, such as [4, 8].")
    return given


def checked_name(given: Any, key: str) -> str:
    name = " ".join(str(given).split())
    if not 0 < len(name) <= MAX_NAME:
        raise InputError(f"{key} must have 1 to {MAX_NAME} characters, but is {name!r}.")
    return name


def is_number(value: Any) -> bool:
    return type(value) in (int, float)
