"""The types of the values in a study file, each with the checks that pydantic makes of it."""

from collections import Counter
from typing import Annotated, Any, TypeVar

from matplotlib.colors import is_color_like
from matplotlib.markers import MarkerStyle
from pydantic import AfterValidator, BeforeValidator, ValidatorFunctionWrapHandler, WrapValidator

from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.definition.flags import Flags, are_flags, as_text, dotted_flags

# MLflow's tags hold a study's description, and have a limit.
MAX_ENTRIES, MAX_NAME, MAX_TITLE = 100, 60, 200
Entry = TypeVar("Entry")


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def check_distinct(entries: list[Any], kind: str, hint: str = "") -> None:
    """Refuse an entry that is there twice. 2 and 2.0 are the same."""
    keys = [float(entry) if is_number(entry) else as_text(entry) for entry in entries]
    entry, count = Counter(keys).most_common(1)[0]
    if count > 1:
        raise InputError(f"The {kind} {str(entry).removesuffix('.0')} is given twice{hint}.")


def _some_entries(entries: list[Any]) -> list[Any]:
    if not 0 < len(entries) <= MAX_ENTRIES:
        raise ValueError(f"must be a list of 1 to {MAX_ENTRIES} entries, such as [4, 8]")
    return entries


def _distinct_seeds(seeds: list[int]) -> list[int]:
    check_distinct(seeds, "seed")
    return seeds


def _name(text: str) -> str:
    name = " ".join(text.split())
    if not 0 < len(name) <= MAX_NAME:
        raise ValueError(f"must have 1 to {MAX_NAME} characters")
    return name


def _number(value: Any, as_float: ValidatorFunctionWrapHandler) -> float:
    """A whole number stays one, so that a table prints it as it was typed."""
    return value if type(value) is int else as_float(value)


def _colour(text: str) -> str:
    if not is_color_like(text):
        raise ValueError("must be a colour that Matplotlib knows")
    return text


def _marker(text: str) -> str:
    if text not in MarkerStyle.markers:
        raise ValueError("must be a marker that Matplotlib knows")
    return text


def _flags(value: Any) -> Any:
    if not isinstance(value, dict):
        raise ValueError("must map flags to values, such as `data.users: 4`")
    return dotted_flags(value)


def _value_or_flags(value: Any) -> Any:
    return dotted_flags(value) if are_flags(value) else value


Text = Annotated[str, BeforeValidator(str)]  # YAML reads a name such as 2024 as a number.
Name = Annotated[Text, AfterValidator(_name)]
Title = Annotated[Text, AfterValidator(lambda title: title[:MAX_TITLE])]
MetricName = Annotated[Text, AfterValidator(lambda key: key.removeprefix("test/"))]
Colour = Annotated[Text, AfterValidator(_colour)]
Marker = Annotated[Text, AfterValidator(_marker)]
Number = Annotated[float, WrapValidator(_number)]
Limits = tuple[Number | None, Number | None]
Entries = Annotated[list[Entry], AfterValidator(_some_entries)]
Seeds = Annotated[Entries[int], AfterValidator(_distinct_seeds)]
Settings = Annotated[Flags, BeforeValidator(_flags)]
FlagValues = Annotated[dict[str, Entries[Any]], BeforeValidator(_flags)]
ValueOrFlags = Annotated[Any, BeforeValidator(_value_or_flags)]
