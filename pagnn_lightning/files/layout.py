"""What each axis of a stored array means."""

import difflib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.variables import Box, Variable, as_complex
from pagnn_lightning.radio.axes import Axis

CANONICAL = tuple(axis.name.lower() for axis in Axis)
ROLES = CANONICAL[1:]
COMPLEX = "complex"
_ALIASES = {f"{name}s": name for name in CANONICAL} | {"antennae": "antenna", "ue": "user"}
_ALIASES |= {"time": "subframe", "slot": "subframe"}


@dataclass(frozen=True)
class Layout:
    """A name and a length for each axis. All that are not one of :data:`ROLES` count samples."""

    names: tuple[str, ...]
    shape: tuple[int, ...]

    def size(self, role: str) -> int:
        """The length of an axis, which is 1 if the array lacks it."""
        return self.shape[self.names.index(role)] if role in self.names else 1

    @property
    def sample_axes(self) -> list[int]:
        return [axis for axis, name in enumerate(self.names) if name not in ROLES]

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.sample_axes)

    @property
    def samples(self) -> int:
        return math.prod(self.sample_shape)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Antennas, users and subframes."""
        return self.size("antenna"), self.size("user"), self.size("subframe")

    def without(self, role: str) -> "Layout":
        """The layout with one axis gone."""
        kept = [axis for axis, name in enumerate(self.names) if name != role]
        return Layout(tuple(self.names[a] for a in kept), tuple(self.shape[a] for a in kept))

    def boxes(self, samples: int, is_fortran: bool) -> Iterator[Box]:
        """Cover the array with boxes of at most that many whole samples, in the file's order."""
        steps = list(self.shape)
        for axis in self.sample_axes if is_fortran else reversed(self.sample_axes):
            steps[axis] = max(1, min(samples, self.shape[axis]))
            samples //= self.shape[axis]
        cuts = [
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, steps, strict=True)
        ]
        return (box[::-1] for box in product(*cuts[::-1])) if is_fortran else product(*cuts)

    def to_canonical(self, values: np.ndarray) -> np.ndarray:
        """A box's values as ``[sample, antenna, user, subframe]``."""
        return values.transpose(self._order()).reshape(-1, *self.sizes)

    def from_canonical(self, values: np.ndarray, box: Box) -> np.ndarray:
        """The inverse of :meth:`to_canonical` for that box."""
        order = self._order()
        lengths = [box[axis].stop - box[axis].start for axis in order]
        return values.reshape(lengths).transpose(np.argsort(order))

    def _order(self) -> list[int]:
        return self.sample_axes + [self.names.index(role) for role in ROLES if role in self.names]


def interpret(path: Path, variable: Variable, axes: str | None) -> tuple[Variable, Layout]:
    """Name a variable's axes, and join its real and imaginary parts if an axis holds them."""
    where = f"{path}: {variable}"
    if 0 in variable.shape:
        raise InputError(f"{where} is empty; save at least one sample.")
    is_matlab = path.suffix.lower() == ".mat"
    names = _parse(path, axes) if axes else None
    if names and COMPLEX in names:
        names = _fit(where, names, variable.shape, is_matlab)
        variable = _join_parts(where, variable, names.index(COMPLEX))
        names.remove(COMPLEX)
    elif not variable.is_complex:
        # A last axis of 2 is the parts only if no name is left for it: it might be two users.
        if variable.shape[-1:] != (2,) or (names and len(names) >= len(variable.shape)):
            raise InputError(
                f"{where} is real, but channels are complex; give --variable REAL,IMAG, or name "
                "the axis of the two parts `complex` in --axes."
            )
        if names is None and len(variable.shape) != len(CANONICAL) + 1:
            raise _unnamed(where, variable.shape)
        variable = _join_parts(where, variable, len(variable.shape) - 1)
    if names is None:
        if len(variable.shape) not in (1, len(CANONICAL)):
            raise _unnamed(where, variable.shape)
        names = list(CANONICAL) if len(variable.shape) > 1 else ["antenna"]
    return variable, Layout(tuple(_fit(where, names, variable.shape, is_matlab)), variable.shape)


def _unnamed(where: str, shape: tuple[int, ...]) -> InputError:
    example = ",".join([*["sample"] * (len(shape) - 4), *CANONICAL][: len(shape)])
    return InputError(
        f"{where} does not say which axis is which; name them in order with --axes, such as "
        f"--axes {example}."
    )


def _parse(path: Path, axes: str) -> list[str]:
    names = [_ALIASES.get(name, name) for name in re.findall(r"[^\s,;\[\]'\"]+", axes.lower())]
    for name in names:
        known = [*CANONICAL, COMPLEX]
        if name not in known and (close := difflib.get_close_matches(name, known, 1, 0.8)):
            raise InputError(f"{path}: --axes has the unknown name {name!r}; write {close[0]}.")
        if name in (*ROLES, COMPLEX) and names.count(name) > 1:
            raise InputError(f"{path}: --axes names {name} twice; only sample may be repeated.")
    if "antenna" not in names:
        raise InputError(f"{path}: --axes {axes} has no antenna axis; name the base station's so.")
    return names


def _fit(where: str, names: list[str], shape: tuple[int, ...], is_matlab: bool) -> list[str]:
    """One name for each axis. MATLAB drops trailing axes of length 1, and Sionna adds some."""
    if len(names) >= len(shape):
        surplus = set(names[len(shape) :])
        if surplus <= {"user", "subframe"} or (is_matlab and not surplus & {"antenna", COMPLEX}):
            return names[: len(shape)]
    elif len(names) == sum(size > 1 for size in shape):
        given = iter(names)
        return [next(given) if size > 1 else "_" for size in shape]
    raise InputError(
        f"{where} has {len(shape)} axes, but --axes names {len(names)}; give each axis a name, "
        "with `sample` for any that should be folded into the samples."
    )


def _join_parts(where: str, variable: Variable, axis: int) -> Variable:
    if variable.is_complex or variable.shape[axis] != 2:
        raise InputError(
            f"{where} has no real axis of length 2 where --axes says complex; drop it."
        )

    def read(box: Box) -> np.ndarray:
        parts = variable.read((*box[:axis], slice(0, 2), *box[axis:]))
        return as_complex(*np.moveaxis(parts, axis, 0))

    shape = variable.shape[:axis] + variable.shape[axis + 1 :]
    dtype = np.result_type(variable.dtype, np.complex64)
    return replace(variable, shape=shape, dtype=dtype, read=read)
