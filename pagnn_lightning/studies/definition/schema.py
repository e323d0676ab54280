"""Reading a study file's content into a ``Study``, or naming its first mistake."""

import difflib
import re
from typing import Any, get_type_hints

from pydantic import TypeAdapter, ValidationError

from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.definition.flags import are_flags
from pagnn_lightning.studies.definition.study import FigureOptions, Method, Study, Style
from pagnn_lightning.studies.definition.values import MAX_ENTRIES, check_distinct

# Each mapping in a file, by the key that it stands under: what an error calls it, and its class.
_MAPPINGS: dict[str, tuple[str, type]] = {
    "": ("A study", Study),
    "methods": ("A method", Method),
    "figure": ("figure", FigureOptions),
    "style": ("style", Style),
}
_NO_KEY = "quantities"  # The one field of a study that its file can't set.


def parse_study(content: dict[str, Any], name: str) -> Study:
    """Check a study file's content. ``name`` serves unless it gives its own."""
    given = {"name": name} | _without_blanks(content)
    if _NO_KEY in given:
        raise InputError(_unknown_key("", _NO_KEY))
    if isinstance(given.get("methods"), list | tuple):
        given["methods"] = [_as_mapping(method) for method in given["methods"]]
    try:
        study = TypeAdapter(Study).validate_python(given)
    except ValidationError as error:
        # A misspelled key also leaves the right one missing. Naming the misspelling helps more.
        mistakes = error.errors()
        not_missing = [mistake for mistake in mistakes if mistake["type"] != "missing"]
        first = not_missing[0] if not_missing else mistakes[0]
        raise InputError(_in_words(first)) from error
    _check_study(study)
    for method in study.methods:
        _check_method(method, study)
    return study


def _without_blanks(mapping: dict[str, Any]) -> dict[str, Any]:
    """A key with nothing after it keeps its default. Among flags, null is a value."""
    given = {str(key): value for key, value in mapping.items() if value is not None}
    for key in ("figure", "style"):
        if isinstance(given.get(key), dict):
            given[key] = _without_blanks(given[key])
    return given


def _as_mapping(method: Any) -> dict[str, Any]:
    """A method may be just its config. By default it has the name of that config's file."""
    given = _without_blanks(method if isinstance(method, dict) else {"config": method})
    file_name = re.sub(r".*[/\\]|\.ya?ml$", "", str(given.get("config")))
    return {"name": file_name} | given


def _in_words(mistake: Any) -> str:
    """One of pydantic's errors as a sentence that names the key and the cause."""
    *outer, key = [part for part in mistake["loc"] if isinstance(part, str)]
    place = outer[-1] if outer else ""
    if mistake["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return _unknown_key(place, key)
    if mistake["type"] == "missing" and mistake["loc"][-1] == key:
        return f"{_MAPPINGS[place][0]} needs the key {key}."
    if mistake["type"] in ("missing", "too_long"):
        return f"{key} must be two numbers, or null for either, but is {mistake['input']!r}."
    cause = mistake.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    demand = str(cause) if cause else mistake["msg"].replace("Input should", "must")
    return f"{'.'.join([*outer, key])} {demand}, but is {mistake['input']!r:.80}."


def _unknown_key(place: str, key: str) -> str:
    subject, kind = _MAPPINGS[place]
    keys = [name for name in get_type_hints(kind) if name != _NO_KEY]
    close = difflib.get_close_matches(key, keys, n=1)
    hint = f"did you mean {close[0]}?" if close else f"its keys are {', '.join(keys)}."
    return f"{subject} has no key {key}; {hint}"


def _check_study(study: Study) -> None:
    """Refuse keys that contradict each other."""
    labels = [method.label for method in study.methods]
    if len({len(values) for values in study.sweep.values()}) > 1:
        raise InputError("Swept flags move together, so each needs as many values.")
    check_distinct(labels, "method", hint="; give one of them a name")
    check_distinct(study.values, "value")
    unknown = f"which is not one of the methods; they are {'; '.join(labels)}."
    if study.relative_to not in (None, *labels):
        raise InputError(f"relative_to names {study.relative_to}, {unknown}")
    for label in study.figure.get("labels", {}):
        if label not in labels:
            raise InputError(f"labels names {label}, {unknown}")
    if study.figure.get("convergence_at", study.values[0]) not in study.values:
        raise InputError("convergence_at must be one of the swept values.")
    if study.targets and not study.is_numeric:
        raise InputError("targets need a sweep over numbers.")
    if study.figure.get("xscale") == "log" and study.is_numeric and min(study.values) <= 0:
        raise InputError("A logarithmic axis needs swept values above zero.")


def _check_method(method: Method, study: Study) -> None:
    """Refuse a method that does not fit the study's sweep."""
    name, train_at = method.name, method.train_at
    is_swept_value = train_at is not None and not are_flags(train_at)
    if (train_at is not None and method.weights) or (is_swept_value and not study.sweep):
        raise InputError(f"{name} has train_at, which needs a sweep and no weights.")
    if is_swept_value and len(study.sweep) > 1 and train_at not in study.values:
        raise InputError(f"{name}'s train_at must be a swept value, or give its flags.")
    if method.paper and len(method.paper) != len(study.values):
        raise InputError(f"{name} needs one paper figure for each swept value.")
    if len(method.trials) > MAX_ENTRIES:
        raise InputError(f"{name}'s search has more than {MAX_ENTRIES} combinations.")
    for flag, values in method.search.items():
        check_distinct(values, flag)
        if flag in study.sweep or (are_flags(train_at) and flag in train_at):
            raise InputError(f"{name} can't search {flag}, which is set at each point.")
