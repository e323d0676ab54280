"""From the names that a user gives an array's axes to its layout."""

import difflib
import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from pagnn_lightning.errors import InputError, warn_out_of_range
from pagnn_lightning.files.generators import MAX_USER_ANTENNAS, MIN_PATHS, Generator
from pagnn_lightning.files.layout import CANONICAL, PANEL, POLARIZATION, ROLES, SUBCARRIER, Layout
from pagnn_lightning.files.variables import Box, Variable, as_complex

COMPLEX, PATH, UNNAMED = "complex", "path", "_"
MAX_PATH_CORRELATION = 0.9  # Between neighbours on a path axis. With more, the axis is time.
_SYNONYMS = {
    **{f"{name}s": name for name in (*CANONICAL, *PANEL, POLARIZATION, SUBCARRIER, PATH)},
    "antennae": "antenna",
    "ue": "user",
    "time": "subframe",
    "slot": "subframe",
    "polarisation": POLARIZATION,
    "polarisations": POLARIZATION,
    "pol": POLARIZATION,
    "col": "column",
    "cols": "column",
    "frequency": SUBCARRIER,
}
# Each of these may also be in the plural.
TIME_NAMES = (
    *("time", "t", "timestep", "step", "timestamp", "instant", "timeslot", "slot", "tti"),
    *("frame", "snapshot", "symbol", "packet", "sounding"),
)
SAMPLE_NAMES = (
    *("sample", "batch", "example", "drop", "realization", "realisation", "trial", "run", "seed"),
    *("track", "drive", "scene", "scenario", "cell", "site", "sector", "bs", "link", "rx", "tx"),
)
_KNOWN = (*CANONICAL, *PANEL, POLARIZATION, SUBCARRIER, COMPLEX, PATH, UNNAMED, *SAMPLE_NAMES)


def interpret(
    path: Path, variable: Variable, axes: str | None, generator: Generator | None, legacy: bool
) -> tuple[Variable, Layout, list[str]]:
    """Name a variable's axes, join its real and imaginary parts, and sum a generator's paths.

    With ``legacy``, each name that release 0.1.0 did not know counts samples.

    Returns:
        The complex variable, its layout, and a sentence on each thing that was assumed or done.
    """
    where = f"{path}: {variable}"
    if 0 in variable.shape:
        raise InputError(f"{where} is empty; save at least one sample.")
    drops_last_axes = path.suffix.lower() == ".mat"
    names = _parse(path, axes, legacy) if axes else []
    if COMPLEX in names:
        names = _fit(where, names, variable.shape, drops_last_axes)
        variable = _join_parts(where, variable, names.index(COMPLEX))
        names.remove(COMPLEX)
    elif not variable.is_complex:
        _check_last_axis_holds_parts(where, variable.shape, names, generator)
        variable = _join_parts(where, variable, len(variable.shape) - 1)

    if not names and generator:
        names = _parse(path, generator.axes(variable), legacy)
        drops_last_axes |= generator.drops_last_axes
    elif not names:
        names = _default_names(where, variable.shape)
    fitted = _fit(where, names, variable.shape, drops_last_axes)
    if not legacy:
        _refuse_possible_time(path, fitted, variable.shape)

    notes = []
    if len(names) > len(fitted):
        notes.append(_note_missing_axes(where, names, fitted))
    if generator and PATH in fitted:
        axis = fitted.index(PATH)
        notes.append(f"Its paths, {variable.shape[axis]} of them, are summed.")
        variable = _sum_paths(where, variable, axis)
        del fitted[axis]
    return variable, Layout(tuple(fitted), variable.shape), notes


def _check_last_axis_holds_parts(
    where: str, shape: tuple[int, ...], names: list[str], generator: Generator | None
) -> None:
    """A last axis of 2 is the two parts only if no name is left for it: it might be two users."""
    is_named = len(names) >= len(shape)
    if shape[-1:] != (2,) or is_named:
        raise InputError(
            f"{where} is real, but channels are complex; give --variable REAL,IMAG, or name "
            "the axis of the two parts `complex` in --axes."
        )
    if not names and not generator and len(shape) != len(CANONICAL) + 1:
        raise _unnamed(where, shape)


def _default_names(where: str, shape: tuple[int, ...]) -> list[str]:
    if len(shape) == 1:
        return ["antenna"]
    if len(shape) == len(CANONICAL):
        return list(CANONICAL)
    raise _unnamed(where, shape)


def _note_missing_axes(where: str, names: list[str], fitted: list[str]) -> str:
    """Say which names got no axis, and warn if another axis may be the one that is gone."""
    lacks_the_first = fitted[0] != names[0]
    missing = names[:1] if lacks_the_first else names[len(fitted) :]
    listed = ", ".join(missing)
    if not set(missing) <= set(ROLES):
        warn_out_of_range(
            f"{where} is read as {', '.join(fitted)}, with no axis for {listed}; if another "
            "axis was dropped or squeezed out, name just those that are left with --axes."
        )
    return f"It has no axis for {listed}, which is taken to have length 1."


def _unnamed(where: str, shape: tuple[int, ...]) -> InputError:
    further_samples = ["sample"] * (len(shape) - len(CANONICAL))
    example = ",".join([*further_samples, *CANONICAL][: len(shape)])
    return InputError(
        f"{where} does not say which axis is which; name them in order with --axes, such as "
        f"--axes {example}, or give its generator as --layout."
    )


def _parse(path: Path, axes: str, legacy: bool) -> list[str]:
    """The names in ``--axes``, each in its standard spelling."""
    words = re.findall(r"[^\s,;\[\]'\"]+", axes.lower())
    names = [_SYNONYMS.get(word, word) for word in words]
    if not legacy:
        names = ["subframe" if _is_time(name) else name for name in names]
    if names.count("subframe") > 1:
        raise InputError(
            f"{path}: --axes {axes} names time twice; keep the axis that goes from one sounding "
            "to the next, and name the other sample."
        )
    for name in names:
        close = difflib.get_close_matches(name, [*CANONICAL, COMPLEX], n=1, cutoff=0.8)
        if close and close[0] != name:
            raise InputError(f"{path}: --axes has the unknown name {name!r}; write {close[0]}.")
        if name in (*ROLES, *PANEL, POLARIZATION, COMPLEX) and names.count(name) > 1:
            raise InputError(f"{path}: --axes names {name} twice; only sample may be repeated.")
    if not {"antenna", *PANEL} & set(names):
        raise InputError(f"{path}: --axes {axes} has no antenna axis; name the base station's so.")
    return names


def _is_time(name: str) -> bool:
    return name.replace("_", "").removesuffix("s") in TIME_NAMES


def _refuse_possible_time(path: Path, names: list[str], shape: tuple[int, ...]) -> None:
    """Refuse an unknown name that may mean time, if no other axis is time.

    Read as samples, that axis would give channels that never move, and no score would show it.
    """
    if "subframe" in names:
        return
    for name, length in zip(names, shape, strict=True):
        if length > 1 and name.removesuffix("s") not in _KNOWN and name not in _KNOWN:
            raise InputError(
                f"{path}: --axes has the unknown name {name!r}; write time if the channel moves on "
                "along that axis, or sample if it holds other channels."
            )


def _fit(where: str, names: list[str], shape: tuple[int, ...], drops_last_axes: bool) -> list[str]:
    """One name for each axis. Axes of length 1 may have been dropped, or may go unnamed."""
    if len(names) < len(shape):
        readings = _readings(names, shape)
        if len(readings) == 1:
            return readings[0]
    else:
        has_one_name_more = len(names) == len(shape) + 1
        if has_one_name_more and names[0] == "rx" and shape[0] > MAX_USER_ANTENNAS:
            return names[1:]  # The first axis is too long for rx, so that was squeezed out.
        surplus = set(names[len(shape) :])
        is_optional = surplus <= {"user", "subframe"}
        may_be_dropped = drops_last_axes and surplus.isdisjoint({"antenna", COMPLEX})
        if is_optional or may_be_dropped:
            return names[: len(shape)]
    raise InputError(
        f"{where} has {len(shape)} axes, but --axes names {len(names)}; give each axis a name, "
        "with `sample` for any that should be folded into the samples."
    )


def _readings(names: list[str], shape: tuple[int, ...]) -> list[list[str]]:
    """The different ways to give each axis that is longer than 1 a name, in the names' order.

    Those with a single antenna count only if there are no others.
    """
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    readings = {}  # By the names of the long axes, since the others make no difference.
    for axes in combinations(range(len(shape)), len(names)):
        name_of = dict(zip(axes, names, strict=True))
        if all(axis in name_of for axis in long_axes):
            long_names = tuple(name_of[axis] for axis in long_axes)
            readings[long_names] = [name_of.get(axis, UNNAMED) for axis in range(len(shape))]
    with_antennas = [readings[long_names] for long_names in readings if "antenna" in long_names]
    return with_antennas or list(readings.values())


def _join_parts(where: str, variable: Variable, axis: int) -> Variable:
    if variable.is_complex or variable.shape[axis] != 2:
        raise InputError(
            f"{where} has no real axis of length 2 where --axes says complex; drop it."
        )

    def read(box: Box) -> np.ndarray:
        real, imaginary = _across(variable, axis, box)
        return as_complex(real, imaginary)

    shape = variable.shape[:axis] + variable.shape[axis + 1 :]
    dtype = np.result_type(variable.dtype, np.complex64)
    return replace(variable, shape=shape, dtype=dtype, read=read)


def _sum_paths(where: str, variable: Variable, axis: int) -> Variable:
    def read(box: Box) -> np.ndarray:
        paths = _across(variable, axis, box).astype(complex)
        energy = np.vdot(paths[1:], paths[1:]).real + np.vdot(paths[:-1], paths[:-1]).real
        # The correlation between neighbours on the axis, whose denominator is energy / 2.
        is_alike = 2 * np.vdot(paths[:-1], paths[1:]).real > MAX_PATH_CORRELATION * energy
        if is_alike and len(paths) >= MIN_PATHS:
            raise InputError(
                f"{where} hardly changes along its path axis, which must be time, as in an OFDM "
                "channel; name its axes with --axes."
            )
        return paths.sum(0)

    shape = variable.shape[:axis] + variable.shape[axis + 1 :]
    return replace(variable, shape=shape, read=read, stored_per_entry=variable.shape[axis])


def _across(variable: Variable, axis: int, box: Box) -> np.ndarray:
    """The values in a box that lacks one axis, with all of that axis in front."""
    whole_axis = slice(0, variable.shape[axis])
    return np.moveaxis(variable.read((*box[:axis], whole_axis, *box[axis:])), axis, 0)
