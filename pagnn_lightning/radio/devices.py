"""Moving data to a GPU without making the host wait for it, and keeping its precision there."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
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
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                with torch.autocast(kind, enabled=False):  # The compiler needs a plain `with`.
                    return exact(*args, **kwargs)
        return work(*args, **kwargs)

    return cast(Work, exact)


def in_full_precision(work: Work) -> Work:
    """For a solver's products, which neither mixed precision nor TF32 may round to a few bits.

    It sets PyTorch's own flags for the time of the call, so compiled networks must not use it.
    """
    return _without_tf32()(without_autocast(work))


@contextmanager
def _without_tf32() -> Iterator[None]:
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    precisions = [backend.fp32_precision for backend in backends]
    if set(precisions) <= {"none", "ieee"}:
        yield
        return
    # PyTorch has an older flag for all backends, which it can't read once the two kinds disagree.
    overall = "highest"
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, precisions, strict=True):
            backend.fp32_precision = precision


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
