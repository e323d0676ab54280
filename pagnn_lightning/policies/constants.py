"""Values that depend only on the link, such as an array's DFT matrix, and are computed once."""

import operator
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch.utils._python_dispatch import _disable_current_modes

Function = TypeVar("Function", bound=Callable[..., Any])
CACHE_SIZE = 64


def constant(function: Function) -> Function:
    """Cache a function of hashable arguments, and keep its work out of compiled graphs.

    ``torch.compile`` and the ONNX export see only its result, so it may use complex numbers.
    """

    @lru_cache(maxsize=CACHE_SIZE)
    def cached(*arguments: Any) -> Any:
        # An export's stand-in tensors must not enter the cache. Nor must those of validation's
        # inference mode, since training could not differentiate through them.
        with _disable_current_modes(), torch.inference_mode(False):
            return function(*arguments)

    def while_compiling(arguments: tuple[Any, ...]) -> tuple[Any]:
        # In a tuple, each result gets a name of its own in the graph. Bare tensors would share one.
        return (cached(*_rebuilt(arguments)),)

    # `torch.compiler.assume_constant_result` sets this too, but first imports the whole compiler.
    while_compiling._dynamo_marked_constant = True  # type: ignore[attr-defined]

    @wraps(function)
    def look_up(*arguments: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return while_compiling(_as_plain_values(arguments))[0]
        return cached(*arguments)

    return cast(Function, look_up)


def _as_plain_values(value: Any) -> Any:
    """Each dataclass as a tuple of its class and its fields, and each size as a fixed number.

    The compiler would know an array only by its identity, and so compile again for an equal one.
    """
    if is_dataclass(value):
        own = tuple(getattr(value, field.name) for field in fields(value))
        return (type(value), *_as_plain_values(own))
    if isinstance(value, tuple):
        return tuple(_as_plain_values(part) for part in value)
    if isinstance(value, int) and not isinstance(value, bool):
        return operator.index(value)
    return value


def _rebuilt(value: Any) -> Any:
    """The inverse of :func:`_as_plain_values`."""
    if not isinstance(value, tuple):
        return value
    parts = tuple(_rebuilt(part) for part in value)
    if parts and isinstance(parts[0], type):
        return parts[0](*parts[1:])
    return parts
