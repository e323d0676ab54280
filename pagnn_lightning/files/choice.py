"""Deciding which of a file's variables holds the channels."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.variables import Variable, as_complex, stacked

# What marks the name of a real part, and then that of its imaginary part.
_PART_NAMES = {
    "real": "imag",
    "Real": "Imag",
    "REAL": "IMAG",
    "re": "im",
    "Re": "Im",
    "RE": "IM",
    "r": "i",
    "R": "I",
}
MOST_LISTED = 12
_LAST_NUMBER = re.compile(r"(?<=[{(])\d+(?=[})][^{(]*$)")  # The 2 in bs{1}.user{2}.channel.


def choose(path: Path, variables: list[Variable], name: str | None) -> Variable:
    """The named variable, or the only one that can be meant.

    Two real variables that are the parts of one array count as one, named ``REAL,IMAG``. So do
    MATLAB cells of one shape, named with ``:`` for their number, such as ``user{:}.channel``.
    """
    stacks = _stacks(variables)
    arrays = _arrays(variables, stacks)
    pairs = dict(_pairs(arrays))
    candidates = _candidates(arrays, list(pairs.values()))
    listing = _listing(candidates or variables)
    if name is not None:
        known = pairs | {variable.name: variable for variable in [*variables, *stacks]}
        named = _named(path, name, known)
        if named is None:
            raise _unknown_name(path, name, variables, listing)
        return named
    if len(candidates) == 1:
        return candidates[0]
    if len(variables) == 1:
        return variables[0]
    if not variables:
        raise InputError(f"{path} holds no numeric array; save the channels as one.")
    raise InputError(
        f"{path} holds several arrays that could be the channels: {listing}; choose one with "
        "--variable."
    )


def _arrays(variables: list[Variable], stacks: list[Variable]) -> list[Variable]:
    """The variables that are no scalars, with a stack in place of several complex cells."""
    complex_cells = Counter(_as_stack(each.name) for each in variables if each.is_complex)
    used = {stack.name: stack for stack in stacks if complex_cells[stack.name] > 1}
    others = [variable for variable in variables if _as_stack(variable.name) not in used]
    return [variable for variable in [*used.values(), *others] if math.prod(variable.shape) > 1]


def _candidates(arrays: list[Variable], pairs: list[Variable]) -> list[Variable]:
    """The complex arrays, or else those whose last axis may hold the two parts, or else all."""
    complex_arrays = [array for array in arrays if array.is_complex] + pairs
    with_two_parts = [array for array in arrays if array.shape[-1] == 2]
    return complex_arrays or with_two_parts or arrays


def _named(path: Path, name: str, known: dict[str, Variable]) -> Variable | None:
    """The variable of that name, or the two of ``REAL,IMAG`` as one."""
    if name in known:
        return known[name]
    parts = [known.get(part.strip().removeprefix("/")) for part in name.split(",")]
    match parts:
        case [Variable() as only]:
            return only
        case [Variable() as real, Variable() as imaginary] if _fit_together(real, imaginary):
            return _joined(real, imaginary)
        case [Variable() as real, Variable() as imaginary]:
            raise InputError(
                f"{path}: {real} and {imaginary} are not two real arrays of one shape; give "
                "--variable as REAL,IMAG."
            )
    return None


def _unknown_name(path: Path, name: str, variables: list[Variable], listing: str) -> InputError:
    if [variable.name for variable in variables] == [""]:
        return InputError(f"{path} holds one unnamed array, not {name!r}; leave out --variable.")
    if any(_as_stack(variable.name) == name for variable in variables):
        return InputError(f"{path}: the cells of {name} differ in shape; choose one by its number.")
    return InputError(
        f"{path} has no numeric variable {name!r}; give --variable one of: {listing}."
    )


def _stacks(variables: list[Variable]) -> list[Variable]:
    """Arrays whose names differ only in their last number, stacked."""
    groups: dict[str, list[Variable]] = {}
    for variable in variables:
        name = _as_stack(variable.name)
        if name != variable.name:
            groups.setdefault(name, []).append(variable)
    stacks = []
    for name, cells in groups.items():
        shapes = {cell.shape for cell in cells if 0 not in cell.shape}
        numbers = [int(_LAST_NUMBER.findall(cell.name)[0]) for cell in cells]
        # A missing cell would shift the users that follow it.
        if len(shapes) == 1 and numbers == [*range(1, len(cells) + 1)]:
            stacks.append(stacked(name, cells))
    return stacks


def _as_stack(name: str) -> str:
    """``user{2}.channel`` as ``user{:}.channel``."""
    return _LAST_NUMBER.sub(":", name)


def _pairs(variables: list[Variable]) -> Iterator[tuple[str, Variable]]:
    """Variables such as ``H_r`` and ``H_i`` as one, with the stem of their names."""
    by_name = {variable.name: variable for variable in variables}
    for real in variables:
        for stem, imaginary_name in _imaginary_names(real.name):
            imaginary = by_name.get(imaginary_name)
            if imaginary and _fit_together(real, imaginary):
                yield stem, _joined(real, imaginary)


def _imaginary_names(name: str) -> Iterator[tuple[str, str]]:
    """For each way in which this may name a real part: the stem, and the other part's name."""
    for real_mark, imaginary_mark in _PART_NAMES.items():
        for found in re.finditer(real_mark, name):
            before, after = name[: found.start()], name[found.end() :]
            is_inside_a_word = before[-1:].isalpha() and after[:1].isalpha()
            if not is_inside_a_word:
                stem = (before + after).strip("_./ -")
                yield stem or name, before + imaginary_mark + after


def _fit_together(real: Variable, imaginary: Variable) -> bool:
    return real.shape == imaginary.shape and not (real.is_complex or imaginary.is_complex)


def _joined(real: Variable, imaginary: Variable) -> Variable:
    return Variable(
        f"{real.name},{imaginary.name}",
        real.shape,
        np.result_type(real.dtype, imaginary.dtype, np.complex64),
        lambda box: as_complex(real.read(box), imaginary.read(box)),
        real.is_fortran,
    )


def _listing(variables: list[Variable]) -> str:
    largest = sorted(variables, key=lambda variable: -math.prod(variable.shape))
    more = f" and {len(largest) - MOST_LISTED} more" if len(largest) > MOST_LISTED else ""
    return ", ".join(map(str, largest[:MOST_LISTED])) + more
