"""When a hand-written gradient has to give way to PyTorch's own operations.

A transform here is one of a function, such as ``torch.compile`` or ``vmap``, not a Fourier one.
"""

import torch
from torch import Tensor


def is_transformed() -> bool:
    """Whether a compiler, a tracer, forward-mode autograd or ``torch.func`` is at work."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch.autograd.forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
    )


def gradient_is_transformed(gradient: Tensor) -> bool:
    """Whether this backward pass is itself to be differentiated, or is one of a batch."""
    is_batched = torch._C._functorch.is_legacy_batchedtensor(gradient)
    return torch.is_grad_enabled() or is_batched or is_transformed()
