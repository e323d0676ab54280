"""Phase shifters, which turn a signal and leave its magnitude as it is."""

import math

from torch import Tensor

from pagnn_lightning.radio.arrays import phasor

MAX_PHASE_BITS = 16


def unit_modulus(values: Tensor, bits: int | None = None) -> Tensor:
    """The nearest exp(jθ) to each complex value. With ``bits``, θ is a multiple of 2π/2^bits.

    The gradient is that of the unrounded phases, so that a network can be trained through it.
    """
    exact = values.where(values != 0, 1).sgn()
    if bits is None:
        return exact
    step = 2 * math.pi / 2**bits
    rounded = phasor(step * (exact.detach().angle() / step).round())
    return rounded + (exact - exact.detach())
