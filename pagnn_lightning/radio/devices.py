"""Moving data to a GPU without making the host wait for it, and keeping its precision there."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import is_dataclass, replace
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
    """A dataclass with each of its tensors changed, and those of the dataclasses within it."""

    def changed(value: Any) -> Any:
        if isinstance(value, Tensor):
            return change(value)
        if not is_dataclass(value) or isinstance(value, type):
            return value
        parts = {name: changed(part) for name, part in vars(value).items()}
        new = {name: part for name, part in parts.items() if part is not getattr(value, name)}
        return replace(value, **new) if new else value

    return changed(record)
