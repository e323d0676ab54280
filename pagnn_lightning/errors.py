"""The error for mistakes that a user can fix, and the checks that raise it."""

import importlib
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from inspect import currentframe
from numbers import Integral
from pathlib import Path
from traceback import walk_stack
from types import ModuleType
from typing import Any

MAX_ANTENNAS = 4096
MAX_USERS = 1024
MAX_SUBFRAMES = 256
MAX_SUBCARRIERS = 4096
MAX_SAMPLE_ENTRIES = 2**22  # Antennas × users × subframes.
MAX_BAND_ENTRIES = 2**20  # Antennas × subcarriers, which a wideband model holds at once.
MAX_WIDEBAND_ENTRIES = 2**25  # All four together.
MAX_SHOWN_CHARACTERS = 60  # Of a path that is too long to be one.
WARNING_PREFIX = "Warning: "
_NOT_THE_CALLER = ("pagnn_lightning", "torch", "contextlib")


class InputError(ValueError):
    """A mistake in an argument, config or file. The command line prints it without a traceback."""


class NonFiniteError(InputError):
    """A loss or a metric is NaN or infinite. All ranks raise it together."""


class OutOfRangeWarning(UserWarning):
    """The input is not what the model was trained on, or not what was given or assumed of it."""


def warn_out_of_range(message: str) -> None:
    """Warn, pointing at the user's own line."""
    stacklevel = 1
    for frame, _ in walk_stack(currentframe()):
        if not frame.f_globals.get("__name__", "").startswith(_NOT_THE_CALLER):
            break
        stacklevel += 1
    warnings.warn(message, OutOfRangeWarning, stacklevel=stacklevel)


def print_warning(text: str) -> None:
    """A study finds its runs' warnings in their logs by this line's start."""
    print(f"{WARNING_PREFIX}{text}", file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print a warning about the user's input without a line of source, and others as usual."""
    usual = warnings.showwarning

    def show(text: Any, kind: type[Warning], *place: Any) -> None:
        if issubclass(kind, OutOfRangeWarning):
            print_warning(text)
        else:
            usual(text, kind, *place)

    with warnings.catch_warnings():
        warnings.simplefilter("default", OutOfRangeWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def causes_of(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and each one that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def check_range(name: str, value: float, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse a value that is not finite or lies outside ``[low, high]``."""
    if not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, but is {value}.")
    if value < low:
        raise InputError(f"{name} must be at least {low:,}, but is {value:,}.")
    if value > high:
        raise InputError(f"{name} must be at most {high:,}, but is {value:,}.")


def check_count(name: str, value: int, low: int, high: int) -> None:
    """Refuse a value that is not a whole number within ``[low, high]``."""
    if not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, but is {value!r}.")
    check_range(name, value, low, high)


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is none of the choices."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, but is {value}.")


def check_positive(**values: float) -> None:
    """Refuse any named value that is not finite and above zero."""
    for name, value in values.items():
        check_range(name, value)
        if value <= 0:
            raise InputError(f"{name} must be above zero, but is {value}.")


def check_sizes(
    antennas: int = 1, users: int = 1, subframes: int = 1, subcarriers: int = 1
) -> None:
    """Refuse sizes beyond the documented limits, before anything is allocated for them."""
    check_range("antennas", antennas, 1, MAX_ANTENNAS)
    check_range("users", users, 1, MAX_USERS)
    check_range("subframes", subframes, 1, MAX_SUBFRAMES)
    check_range("subcarriers", subcarriers, 1, MAX_SUBCARRIERS)
    entries = antennas * users * subframes
    check_range("antennas × users × subframes", entries, 1, MAX_SAMPLE_ENTRIES)
    check_range("antennas × subcarriers", antennas * subcarriers, 1, MAX_BAND_ENTRIES)
    every = "antennas × users × subframes × subcarriers"
    check_range(every, entries * subcarriers, 1, MAX_WIDEBAND_ENTRIES)


def checked_path(location: str | Path) -> Path:
    """The path with ``~`` expanded. A name that no file could have is refused."""
    try:
        path = Path(location).expanduser()
        path.exists()  # It raises for such a name.
    except (OSError, RuntimeError) as error:
        shown = str(location)
        if len(shown) > MAX_SHOWN_CHARACTERS:
            shown = f"{shown[:MAX_SHOWN_CHARACTERS]}…"
        cause = getattr(error, "strerror", error)
        raise InputError(f"{shown} can't be opened: {cause}.") from error
    return path


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        if not module.startswith("sionna") or "sionna.phy" in sys.modules:
            return importlib.import_module(module)
        # Not at the top, since the commands start without torch.
        from pagnn_lightning.isolation import own_random_numbers

        with own_random_numbers():  # Importing Sionna seeds torch.
            return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{error.name} is not installed; in the checkout, run: pip install -e '.[{extra}]'"
        ) from error
