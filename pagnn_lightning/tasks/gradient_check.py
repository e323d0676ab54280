"""Whether two ways to compute a loss give the same gradient."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from pagnn_lightning.isolation import own_random_numbers

# Two gradients of a loss that draws random numbers differ. Another way to compute it may be this
# many times as far off.
RANDOM_SLACK = 3.0


def gradient_error(
    module: nn.Module, loss: Callable[[], Tensor], reference: Callable[[], Tensor]
) -> float:
    """‖g − g_ref‖ / ‖g_ref‖ for the module's weights, less what random numbers may explain.

    The module's gradients and buffers, and the random generators, stay as they were.
    """
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    device = weights[0].device

    def gradient(of: Callable[[], Tensor]) -> Tensor:
        with _buffers_kept(module):
            value = of()
            with torch.autocast(device.type, enabled=False):  # As Lightning takes it.
                parts = torch.autograd.grad(value, weights, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    with own_random_numbers():
        found, expected, repeated = gradient(loss), gradient(reference), gradient(reference)
    unexplained = (found - expected).norm() - RANDOM_SLACK * (repeated - expected).norm()
    return float(unexplained.clamp(min=0) / expected.norm())


@contextmanager
def _buffers_kept(module: nn.Module) -> Iterator[None]:
    """Such as batch norm's statistics, which each call of a loss moves."""
    before = {name: buffer.clone() for name, buffer in module.named_buffers()}
    try:
        yield
    finally:
        with torch.no_grad():
            for name, values in before.items():
                module.get_buffer(name).copy_(values)
