"""The C kernel of the two aggregations, with its gradient. See ``native.c``.

It is compiled on first use, for the processor at hand, and nothing is left on disk.
"""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.solvers.transforms import gradient_is_transformed, is_transformed

SWITCH = "PAGNN_KERNEL"  # Set to 0 to use PyTorch alone.
LANES = 8
# Larger matrices are faster in BLAS or as an FFT, and would not fit a thread's stack.
MAX_SIZE, MAX_EDGES = 64, 1024
_FLAGS = ["-O3", "-funroll-loops", "-fno-trapping-math", "-fno-math-errno", "-fno-strict-aliasing"]
_OPTIONAL_FLAGS = [["-march=native", "-fopenmp"], ["-march=native"], []]


def serves(edges: Tensor, features: list[int]) -> bool:
    """Whether the kernel can aggregate messages of these widths, for ``[..., user, antenna]``."""
    users, antennas = edges.shape[-2:]
    return (
        is_plain(edges)
        and all(_fits(users, antennas, width) for width in features)
        and is_available("native")
    )


def is_available(name: str) -> bool:
    """Whether the kernel of that C file may stand in for PyTorch just now."""
    return (
        not is_transformed()
        and not torch.is_autocast_enabled("cpu")
        and os.environ.get(SWITCH) != "0"
        and library(name) is not None
    )


def state() -> str:
    """Whether the kernel is used, and if not then why."""
    if os.environ.get(SWITCH) == "0":
        return f"off, by {SWITCH}=0"
    return "compiled" if library("native") else "off, since no C compiler could build it"


@contextmanager
def switched_off() -> Iterator[None]:
    """Use PyTorch alone for a while."""
    before = os.environ.get(SWITCH, "")
    os.environ[SWITCH] = "0"
    try:
        yield
    finally:
        os.environ[SWITCH] = before


def aggregate(projected: Tensor, attention: Tensor) -> Tensor:
    """Each edge's sum over antennas, then its attention over users.

    Args:
        projected: Messages, queries and keys, ``[sample, antenna, user, 3 × feature]``.
        attention: ``[antenna, antenna, feature]``.

    Returns:
        ``[sample, antenna, user, 2 × feature]``.
    """
    _, antennas, users, width = projected.shape
    if not (  # The kernel itself checks nothing.
        is_plain(projected)
        and is_plain(attention)
        and _fits(users, antennas, width / 3)
        and attention.shape == (antennas, antennas, width // 3)
    ):
        raise InputError(
            f"Attention of shape {list(attention.shape)} and {attention.dtype} does not fit "
            f"{antennas} antennas with {width // 3} features of {projected.dtype}."
        )
    return _Aggregate.apply(projected.contiguous(), attention.contiguous())


def is_plain(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype == torch.float32 and tensor.numel() > 0


def _fits(users: int, antennas: int, features: float) -> bool:
    is_small = max(users, antennas) <= MAX_SIZE and users * antennas <= MAX_EDGES
    return is_small and features % LANES == 0


class _Aggregate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, projected: Tensor, attention: Tensor) -> Tensor:
        (samples, antennas, users, _), groups = projected.shape, attention.shape[2] // LANES
        weights = projected.new_empty(samples, groups, users, users, LANES)
        sums = projected.new_empty(samples, antennas, users, 2 * groups * LANES)
        _call("forward", projected, attention, weights, sums)
        ctx.save_for_backward(projected, attention, weights)
        return sums

    @staticmethod
    def backward(ctx: Any, d_sums: Tensor) -> tuple[Tensor, ...]:
        projected, attention, weights = ctx.saved_tensors
        if gradient_is_transformed(d_sums):
            return torch.func.vjp(_in_pytorch, projected, attention)[1](d_sums)
        gradients = torch.empty_like(projected), torch.zeros_like(attention)
        _call("backward", projected, attention, weights, d_sums.contiguous(), *gradients)
        return gradients


def _in_pytorch(projected: Tensor, attention: Tensor) -> Tensor:
    _, antennas, users, _ = projected.shape
    messages, query, key = projected.chunk(3, -1)
    weights = (torch.einsum("snkc,snjc->skjc", query, key) / antennas).tanh() / users
    over_antennas = torch.einsum("npc,spkc->snkc", attention, messages)
    return torch.cat([over_antennas, torch.einsum("skjc,snjc->snkc", weights, messages)], -1)


def _call(name: str, projected: Tensor, *others: Tensor) -> None:
    *sizes, features = projected.shape
    getattr(library("native"), name)(
        *map(ctypes.c_long, [*sizes, features // (3 * LANES)]),
        *(ctypes.c_void_p(tensor.data_ptr()) for tensor in (projected, *others)),
    )


@cache
def library(name: str) -> ctypes.CDLL | None:
    """None on a machine with no C compiler that can build it."""
    compiler = (os.environ.get("CC") or "cc").split()
    source = Path(__file__).with_name(f"{name}.c")
    for optional in _OPTIONAL_FLAGS:
        with suppress(OSError, subprocess.SubprocessError), tempfile.TemporaryDirectory() as folder:
            built = str(Path(folder, "kernel.so"))
            command = [*compiler, *_FLAGS, *optional, "-shared", "-fPIC", str(source), "-o", built]
            subprocess.run(command, check=True, capture_output=True, timeout=60)
            return ctypes.CDLL(built)
    return None
