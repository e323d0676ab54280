"""Reading the NumPy numbers that release 0.1.0 could leave in a checkpoint.

PyTorch's safe loader refuses them. Here two stand-ins take the place of NumPy's own constructors,
so the numbers come back as plain ones, and a file can't ask NumPy for anything else.
"""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch


def load_safely(path: str | Path) -> Any:
    """``torch.load`` onto the CPU, of nothing but tensors and plain data."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        if "numpy" not in str(error):
            raise
    with torch.serialization.safe_globals(_STAND_INS):
        return torch.load(path, map_location="cpu", weights_only=True)


class _NumberType:
    """Is pickled as ``numpy.dtype`` is: a code such as ``f8``, and then the byte order."""

    def __init__(self, code: str, *_: Any) -> None:
        self.code, self.byte_order = str(code), "="

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.byte_order = str(state[1])


def _number(kind: _NumberType, content: bytes) -> Any:
    dtype = np.dtype(kind.byte_order + kind.code)
    if dtype.kind not in "biufU":
        raise pickle.UnpicklingError(f"Unsupported global: a NumPy scalar of the type {dtype}")
    return np.frombuffer(content, dtype).item()


_STAND_INS: list[Any] = [
    (_NumberType, "numpy.dtype"),
    (_number, "numpy._core.multiarray.scalar"),
    (_number, "numpy.core.multiarray.scalar"),  # Before NumPy 2.
]
