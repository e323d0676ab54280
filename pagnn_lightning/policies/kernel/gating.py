"""Complex PA-GNN's gate and attention over users in C. See ``gating.c`` and ``users.c``."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.policies.kernel import native
from pagnn_lightning.solvers.transforms import gradient_is_transformed

ROWS = 4  # The kernel takes so many hidden units at once.
MAX_SIZE = 256  # More would not fit a thread's stack.
MAX_EDGES = 512  # Of one sample. Larger matrices are faster in BLAS.


def serves(beams: Tensor, places: Tensor, first: Tensor, second: Tensor, last: Tensor) -> bool:
    """Whether the kernel can take these. It checks nothing itself."""
    features, hidden = len(beams), len(first)
    return (
        native.is_available("gating")
        and beams.dtype == torch.complex64
        and all(map(native.is_plain, (beams.real, places, first, second, last)))
        and (beams.ndim, places.shape[1:]) == (6, beams.shape[5:])
        and features % 2 == hidden % ROWS == 0
        and first.shape == (hidden, 2 * features + len(places))
        and second.shape in ((hidden, 2 * hidden), (hidden, 3 * hidden))
        and last.shape == (2 * features, hidden)
        and max(first.shape) <= MAX_SIZE
        and not places.requires_grad
    )


def weigh(
    in_pytorch: Callable[..., Tensor], bound: float | None, floor: float, *inputs: Tensor
) -> Tensor:
    """What ``in_pytorch`` gives for inputs that the kernel :func:`serves`."""
    plain = (part.resolve_conj().contiguous() for part in inputs)
    return _Weigh.apply(in_pytorch, (bound or 0, floor), *plain)


class _Weigh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, in_pytorch: Any, constants: tuple[float, ...], *inputs: Tensor) -> Tensor:
        ctx.in_pytorch, ctx.constants = in_pytorch, constants
        ctx.save_for_backward(*inputs)
        weighed = torch.empty_like(inputs[0])
        _gate("forward", constants, *inputs, weighed)
        return weighed

    @staticmethod
    def backward(ctx: Any, d_weighed: Tensor) -> tuple[Tensor | None, ...]:
        beams, _, *weights = inputs = ctx.saved_tensors
        if gradient_is_transformed(d_weighed):
            return None, None, *torch.func.vjp(ctx.in_pytorch, *inputs)[1](d_weighed)
        d_beams = torch.empty_like(beams)
        # Each thread sums its own share, so the result does not depend on their timing.
        shares = torch.get_num_threads()
        d_weights = [part.new_empty(shares, *part.shape) for part in weights]
        d_weighed = d_weighed.resolve_conj().contiguous()
        _gate("backward", ctx.constants, *inputs, d_weighed, d_beams, *d_weights)
        sums = (part[0] if shares == 1 else part.sum(0) for part in d_weights)
        return None, None, d_beams, None, *sums


def _gate(name: str, constants: tuple[float, ...], *tensors: Tensor) -> None:
    beams, places, _, second, *_ = tensors
    features, samples, users, *bins = beams.shape
    sizes = [features, samples * users, *bins, len(places), *second.shape, torch.get_num_threads()]
    _call("gating", name, sizes, constants, tensors)


def attend(in_pytorch: Callable[..., Tensor], query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """What ``in_pytorch`` gives for three ``[feature, sample, user, entry]``, by C if it can."""
    inputs = query, key, value
    if (
        native.is_available("users")
        and all(part.shape == value.shape and part.dtype == torch.complex64 for part in inputs)
        and value.is_cpu
        and 0 < value.shape[2:].numel() <= MAX_EDGES
    ):
        return _Attend.apply(in_pytorch, *(part.resolve_conj().contiguous() for part in inputs))
    return in_pytorch(*inputs)


class _Attend(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, in_pytorch: Any, *inputs: Tensor) -> Tensor:
        ctx.in_pytorch, sums = in_pytorch, torch.empty_like(inputs[0])
        ctx.save_for_backward(*inputs)
        ctx.sizes = [sums.shape[:2].numel(), *sums.shape[2:]]
        _call("users", "forward", ctx.sizes, (), (*inputs, sums))
        return sums

    @staticmethod
    def backward(ctx: Any, d_sums: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if gradient_is_transformed(d_sums):
            return None, *torch.func.vjp(ctx.in_pytorch, *inputs)[1](d_sums)
        gradients = [torch.empty_like(part) for part in inputs]
        d_sums = d_sums.resolve_conj().contiguous()
        _call("users", "backward", ctx.sizes, (), (*inputs, d_sums, *gradients))
        return None, *gradients


def _call(
    file: str, name: str, sizes: list[int], constants: Sequence[float], tensors: Sequence[Tensor]
) -> None:
    if getattr(native.library(file), name)(
        (ctypes.c_long * len(sizes))(*sizes),
        (ctypes.c_float * len(constants))(*constants),
        (ctypes.c_void_p * len(tensors))(*(tensor.data_ptr() for tensor in tensors)),
    ):
        raise MemoryError(f"No memory is left to work on a tensor of {list(tensors[0].shape)}.")
