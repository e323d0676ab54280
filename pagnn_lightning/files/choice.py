"""Deciding which of a file's variables holds the channels."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.variables import Variable, as_complex, stacked

_PART_NAMES = {"real": "imag", "Real": "Imag", "REAL": "IMAG", "re": "im", "Re": "Im", "RE": "IM"}
_PART_NAMES |= {"r": "i", "R": "I"}
MOST_LISTED = 12
_LAST_NUMBER = re.compile(r"(?<=[{(])\d+(?=[})][^{(]*$)")


def choose(path: Path, variables: list[Variable], name: str | None) -> Variable:
    """The named variable, or the only one that can be meant.

    Two real variables that are the parts of one array count as one, named ``REAL,IMAG``. So do
    MATLAB cells of one shape, named with ``:`` for their number, such as ``user{:}.channel``.
    """
    stacks = _stacks(variables)
    # A single complex array among the cells is the channel by itself.
    several = Counter(_as_stack(variable.name) for variable in variables if variable.is_complex)
    joined = {stack.name: stack for stack in stacks if several[stack.name] > 1}
    whole = [*joined.values(), *(v for v in variables if _as_stack(v.name) not in joined)]
    arrays = [variable for variable in whole if math.prod(variable.shape) > 1]
    pairs = dict(_pairs(arrays))
    candidates = [variable for variable in arrays if variable.is_complex] + list(pairs.values())
    candidates = (
        candidates or [variable for variable in arrays if variable.shape[-1] == 2] or arrays
    )
    if name is None:
        if len(candidates) == 1:
            return candidates[0]
        if not variables:
            raise InputError(f"{path} holds no numeric array; save the channels as one.")
        if len(variables) == 1:
            return variables[0]
        raise InputError(
            f"{path} holds several arrays that could be the channels: "
            f"{_listing(candidates or variables)}; choose one with --variable."
        )

    known = pairs | {variable.name: variable for variable in [*variables, *stacks]}
    parts = [known.get(part.strip().removeprefix("/")) for part in name.split(",")]
    if name in known:
        return known[name]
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
    if [variable.name for variable in variables] == [""]:
        raise InputError(f"{path} holds one unnamed array, not {name!r}; leave out --variable.")
    if any(_as_stack(variable.name) == name for variable in variables):
        raise InputError(f"{path}: the cells of {name} differ in shape; choose one by its number.")
    raise InputError(
        f"{path} has no numeric variable {name!r}; give --variable one of: "
        f"{_listing(candidates or variables)}."
    )


def _stacks(variables: list[Variable]) -> list[Variable]:
    """Arrays whose names differ only in their last number, stacked."""
    groups: dict[str, list[Variable]] = {}
    for variable in variables:
        if (name := _as_stack(variable.name)) != variable.name:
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
    return _LAST_NUMBER.sub(":", name)


def _pairs(variables: list[Variable]) -> Iterator[tuple[str, Variable]]:
    """Variables such as ``H_r`` and ``H_i`` as one, with the stem of their names."""
    by_name = {variable.name: variable for variable in variables}
    for real in variables:
        for mark, other in _PART_NAMES.items():
            for found in re.finditer(mark, real.name):
                before, after = real.name[: found.start()], real.name[found.end() :]
                imaginary = by_name.get(before + other + after)
                at_an_end = not (before[-1:].isalpha() and after[:1].isalpha())
                if imaginary and at_an_end and _fit_together(real, imaginary):
                    yield (before + after).strip("_./ -") or real.name, _joined(real, imaginary)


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
