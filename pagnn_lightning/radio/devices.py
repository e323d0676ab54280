"""Moving data to a GPU without making the host wait for it, and keeping its precision there."""

import operator
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import fields, is_dataclass, replace
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Record = TypeVar("Record")
Work = TypeVar("Work", bound=Callable[..., Any])


def upload(values: Tensor | float | Sequence[float], like: Tensor) -> Tensor:
    """The values in the precision and on the device of ``like``.

    A plain copy to a GPU waits until all its queued work is done, and leaves it idle afterwards.
    """
    if not isinstance(values, Tensor):
        values = torch.tensor(values, dtype=like.dtype)
    return values.to(like, non_blocking=values.is_cpu)


def take(values: Tensor, axis: int, places: Tensor) -> Tensor:
    """The entries at these places along an axis. The places are on the CPU."""
    return values.index_select(axis, places.to(values.device, non_blocking=True))


def without_autocast(work: Work) -> Work:
    """For arithmetic in float32 that mixed precision would round to a few bits."""

    @wraps(work)
    def exact(*args: Any, **kwargs: Any) -> Any:
        with ExitStack() as stack:
            for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(kind, enabled=False))
            return work(*args, **kwargs)

    return cast(Work, exact)


def map_tensors(change: Callable[[Tensor], Tensor], record: Record) -> Record:
    """With each tensor changed, at any depth of dataclasses, dicts, lists and tuples."""

    def changed(value: Any) -> Any:
        if isinstance(value, Tensor):
            return change(value)
        if isinstance(value, dict):
            return {key: changed(part) for key, part in value.items()}
        if isinstance(value, list | tuple):
            parts = [changed(part) for part in value]
            if all(map(operator.is_, parts, value)):
                return value
            return getattr(value, "_make", type(value))(parts)  # A named tuple has `_make`.
        if is_dataclass(value) and not isinstance(value, type):
            old = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
            new = {name: changed(part) for name, part in old.items()}
            is_unchanged = all(new[name] is old[name] for name in old)
            return value if is_unchanged else replace(value, **new)
        return value

    return changed(record)


def tensors_in(record: Any) -> list[Tensor]:
    """All those that :func:`map_tensors` reaches."""
    found = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, record)
    return found
