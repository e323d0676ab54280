"""A GPU's TF32 format on a CPU: the factors of matrix products keep 10 of their 23 bits."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1}  # Where among the arguments factors start.
DROPPED = 2**13


def rounded(values):
    if values.dtype == torch.complex64:
        return torch.complex(rounded(values.real), rounded(values.imag))
    if values.dtype != torch.float32:
        return values
    bits = values.resolve_neg().contiguous().view(torch.int32)
    return ((bits + DROPPED // 2) & -DROPPED).view(torch.float32)


class RoundedProducts(TorchDispatchMode):
    """Rounds whenever PyTorch's flag would let a GPU do so."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        first = PRODUCTS.get(operation.overloadpacket.__name__)
        if first is not None and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = (*args[:first], *map(rounded, args[first:]))
        return operation(*args, **(kwargs or {}))
