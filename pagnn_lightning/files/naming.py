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
MAX_PATH_CORRELATION = 0.9
_ALIASES = {f"{name}s": name for name in (*CANONICAL, *PANEL, POLARIZATION, SUBCARRIER, PATH)}
_ALIASES |= {"antennae": "antenna", "ue": "user", "time": "subframe", "slot": "subframe"}
_ALIASES |= dict.fromkeys(["polarisation", "polarisations", "pol"], POLARIZATION)
_ALIASES |= {"col": "column", "cols": "column", "frequency": SUBCARRIER}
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
    where, is_matlab = f"{path}: {variable}", path.suffix.lower() == ".mat"
    if 0 in variable.shape:
        raise InputError(f"{where} is empty; save at least one sample.")
    names = _parse(path, axes, legacy) if axes else None
    if names and COMPLEX in names:
        fitted = _fit(where, names, variable.shape, is_matlab)
        variable = _join_parts(where, variable, fitted.index(COMPLEX))
        names = [name for name in fitted if name != COMPLEX]
    elif not variable.is_complex:
        # A last axis of 2 is the parts only if no name is left for it: it might be two users.
        if variable.shape[-1:] != (2,) or (names and len(names) >= len(variable.shape)):
            raise InputError(
                f"{where} is real, but channels are complex; give --variable REAL,IMAG, or name "
                "the axis of the two parts `complex` in --axes."
            )
        if not (names or generator) and len(variable.shape) != len(CANONICAL) + 1:
            raise _unnamed(where, variable.shape)
        variable = _join_parts(where, variable, len(variable.shape) - 1)
    if names is None and generator:
        names = _parse(path, generator.axes(variable), legacy)
        is_matlab |= generator.drops_last_axes
    elif names is None:
        if len(variable.shape) not in (1, len(CANONICAL)):
            raise _unnamed(where, variable.shape)
        names = list(CANONICAL) if len(variable.shape) > 1 else ["antenna"]

    fitted, notes = _fit(where, names, variable.shape, is_matlab), []
    if not legacy:
        _refuse_possible_time(path, fitted, variable.shape)
    if len(names) > len(fitted):
        missing = names[len(fitted) :] if fitted[0] == names[0] else names[:1]
        dropped = ", ".join(missing)
        notes.append(f"It has no axis for {dropped}, which is taken to have length 1.")
        if not set(missing) <= set(ROLES):
            warn_out_of_range(
                f"{where} is read as {', '.join(fitted)}, with no axis for {dropped}; if another "
                "axis was dropped or squeezed out, name just those that are left with --axes."
            )
    if generator and PATH in fitted:
        axis = fitted.index(PATH)
        notes.append(f"Its paths, {variable.shape[axis]} of them, are summed.")
        variable, fitted = _sum_paths(where, variable, axis), fitted[:axis] + fitted[axis + 1 :]
    return variable, Layout(tuple(fitted), variable.shape), notes


def _unnamed(where: str, shape: tuple[int, ...]) -> InputError:
    example = ",".join([*["sample"] * (len(shape) - 4), *CANONICAL][: len(shape)])
    return InputError(
        f"{where} does not say which axis is which; name them in order with --axes, such as "
        f"--axes {example}, or give its generator as --layout."
    )


def _parse(path: Path, axes: str, legacy: bool) -> list[str]:
    names = [_ALIASES.get(name, name) for name in re.findall(r"[^\s,;\[\]'\"]+", axes.lower())]
    if not legacy:
        names = ["subframe" if _is_time(name) else name for name in names]
    if names.count("subframe") > 1:
        raise InputError(
            f"{path}: --axes {axes} names time twice; keep the axis that goes from one sounding "
            "to the next, and name the other sample."
        )
    for name in names:
        known = [*CANONICAL, COMPLEX]
        if name not in known and (close := difflib.get_close_matches(name, known, 1, 0.8)):
            raise InputError(f"{path}: --axes has the unknown name {name!r}; write {close[0]}.")
        if name in (*ROLES, *PANEL, POLARIZATION, COMPLEX) and names.count(name) > 1:
            raise InputError(f"{path}: --axes names {name} twice; only sample may be repeated.")
    if not {"antenna", *PANEL} & set(names):
        raise InputError(f"{path}: --axes {axes} has no antenna axis; name the base station's so.")
    return names


def _is_time(name: str) -> bool:
    return name.replace("_", "").removesuffix("s") in TIME_NAMES


def _refuse_possible_time(path: Path, names: list[str], shape: tuple[int, ...]) -> None:
    """Time that counted as samples would freeze each channel, and no score would show it."""
    if "subframe" in names:
        return
    for name, length in zip(names, shape, strict=True):
        if length > 1 and name.removesuffix("s") not in _KNOWN and name not in _KNOWN:
            raise InputError(
                f"{path}: --axes has the unknown name {name!r}; write time if the channel moves on "
                "along that axis, or sample if it holds other channels."
            )


def _fit(where: str, names: list[str], shape: tuple[int, ...], is_matlab: bool) -> list[str]:
    """One name for each axis. Axes of length 1 may have been dropped, or may go unnamed."""
    if len(names) >= len(shape):
        if len(names) == len(shape) + 1 and names[0] == "rx" and shape[0] > MAX_USER_ANTENNAS:
            return names[1:]
        surplus = set(names[len(shape) :])
        if surplus <= {"user", "subframe"} or (is_matlab and not surplus & {"antenna", COMPLEX}):
            return names[: len(shape)]
    elif len(readings := _readings(names, shape)) == 1:
        return readings[0]
    raise InputError(
        f"{where} has {len(shape)} axes, but --axes names {len(names)}; give each axis a name, "
        "with `sample` for any that should be folded into the samples."
    )


def _readings(names: list[str], shape: tuple[int, ...]) -> list[list[str]]:
    """The different ways to name every longer axis, with no single antenna if that can be."""
    longer, found = [axis for axis, size in enumerate(shape) if size > 1], {}
    for places in combinations(range(len(shape)), len(names)):
        named = dict(zip(places, names, strict=True))
        if set(longer) <= named.keys():
            reading = [named.get(axis, UNNAMED) for axis in range(len(shape))]
            found[tuple(named[axis] for axis in longer)] = reading
    return [reading for key, reading in found.items() if "antenna" in key] or [*found.values()]


def _join_parts(where: str, variable: Variable, axis: int) -> Variable:
    if variable.is_complex or variable.shape[axis] != 2:
        raise InputError(
            f"{where} has no real axis of length 2 where --axes says complex; drop it."
        )

    def read(box: Box) -> np.ndarray:
        return as_complex(*np.moveaxis(_across(variable, axis, box), axis, 0))

    shape = variable.shape[:axis] + variable.shape[axis + 1 :]
    dtype = np.result_type(variable.dtype, np.complex64)
    return replace(variable, shape=shape, dtype=dtype, read=read)


def _sum_paths(where: str, variable: Variable, axis: int) -> Variable:
    def read(box: Box) -> np.ndarray:
        paths = np.moveaxis(_across(variable, axis, box), axis, 0).astype(complex)
        energy = np.vdot(paths[1:], paths[1:]).real + np.vdot(paths[:-1], paths[:-1]).real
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
    """The values in a box that lacks one axis, with all of that axis."""
    return variable.read((*box[:axis], slice(0, variable.shape[axis]), *box[axis:]))
