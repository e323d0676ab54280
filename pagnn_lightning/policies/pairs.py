"""Complex arithmetic on pairs of real tensors: a real part and an imaginary part.

``torch.compile`` generates no code for complex tensors, and ONNX has none. So the networks compute
on pairs, and the same code then trains, compiles and exports. Between its steps a network keeps
both parts in one tensor ``[2, ...]``, and within a step it takes them apart as a :class:`Pair`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pagnn_lightning.policies.constants import constant
from pagnn_lightning.radio.angular import Grid, crop, grid_axes
from pagnn_lightning.radio.devices import without_autocast

FFT_FROM_POINTS = 33  # For fewer, a product with the DFT's matrix is faster.


def to_pairs(values: Tensor) -> Tensor:
    """Complex ``[...]`` to ``[2, ...]``."""
    return torch.stack([values.real, values.imag])


def to_complex(pairs: Tensor) -> Tensor:
    """``[2, ...]`` to complex ``[...]``, in at least single precision."""
    pairs = pairs.to(torch.promote_types(pairs.dtype, torch.float32))
    if torch.compiler.is_compiling():
        # The compiler mistakes the layout of `torch.complex`'s result. Its copy into the expected
        # layout then loses a conjugation, and the gradient is wrong.
        return torch.view_as_complex(pairs.movedim(0, -1).contiguous())
    return torch.complex(*pairs)


@dataclass(frozen=True)
class Pair:
    """A complex tensor as its two parts. ``Pair(*pairs)`` takes ``[2, ...]`` apart."""

    real: Tensor
    imag: Tensor

    def stacked(self) -> Tensor:
        """``[2, ...]``."""
        return torch.stack([self.real, self.imag])

    def map(self, function: Callable[[Tensor], Tensor]) -> "Pair":
        """Apply a real linear map, such as a reshape, to both parts."""
        return Pair(function(self.real), function(self.imag))

    def chunk(self, count: int) -> list["Pair"]:
        """Equal pieces along the first axis."""
        pieces = zip(self.real.chunk(count), self.imag.chunk(count), strict=True)
        return [Pair(real, imag) for real, imag in pieces]

    def conj(self) -> "Pair":
        return Pair(self.real, -self.imag)

    def power(self) -> Tensor:
        """|z|²."""
        return _add_product(self.real * self.real, self.imag, self.imag)

    def __mul__(self, other: "Pair") -> "Pair":
        real = _add_product(self.real * other.real, self.imag, other.imag, sign=-1)
        imag = _add_product(self.real * other.imag, self.imag, other.real)
        return Pair(real, imag)

    def times_conjugate(self, other: "Pair") -> "Pair":
        real = _add_product(self.real * other.real, self.imag, other.imag)
        imag = _add_product(self.imag * other.real, self.real, other.imag, sign=-1)
        return Pair(real, imag)


def _add_product(total: Tensor, first: Tensor, second: Tensor, sign: int = 1) -> Tensor:
    """In place. One fused operation is faster, but its gradient would take more passes."""
    if total.requires_grad:
        return total.add_(first * second) if sign > 0 else total.sub_(first * second)
    return total.addcmul_(first, second, value=sign)


def split_pairs(pairs: Tensor, count: int) -> list[Pair]:
    """``Pair(*pairs).chunk(count)``, whose gradient would be copied together twice."""
    pieces = pairs.flatten(0, 1).chunk(2 * count)
    return [Pair(pieces[number], pieces[count + number]) for number in range(count)]


def block_matrix(matrix: Pair) -> Tensor:
    """[[Re, −Im], [Im, Re]], which maps real parts above imaginary ones as the matrix does."""
    upper = torch.cat([matrix.real, -matrix.imag], -1)
    lower = torch.cat([matrix.imag, matrix.real], -1)
    return torch.cat([upper, lower], -2)


@without_autocast
def map_last_axis(block: Tensor, values: Pair) -> Pair:
    """Multiply each vector along the last axis by a matrix, given its :func:`block_matrix`."""
    *others, entries = values.real.shape
    # As rows: for five axes, the compiler and PyTorch disagree on the layout that `cat` gives.
    rows = values.map(lambda part: part.reshape(-1, entries))
    mapped = torch.cat([rows.real, rows.imag], 1) @ block.T
    return Pair(*mapped.chunk(2, 1)).map(lambda part: part.view(*others, -1))


@dataclass(frozen=True)
class DFT:
    """The DFT of the last axis, which holds a line of points or the rows of a plane.

    Attributes:
        grid: The number of points along each direction.
        bins: The number of bins along each. With more bins than points it is oversampled.
        gain: A factor on the bins. With 1, they have the same total power as the points.
    """

    grid: Grid
    bins: Grid
    gain: float = 1.0

    def analyse(self, values: Pair, kept: Tensor | None = None) -> Pair:
        """``[..., point]`` to ``[..., bin]``, or to only those bins whose numbers are ``kept``."""

        def keep(spectrum: Tensor) -> Tensor:
            if kept is None:
                return spectrum
            return spectrum.gather(-1, kept.expand(*spectrum.shape[:-1], -1))

        if self._uses_fft():
            return _parts(keep(self._fft(torch.complex(values.real, values.imag))))
        block = _dft_block(self, False, values.real.dtype, values.real.device)
        return map_last_axis(block, values).map(keep)

    def synthesise(self, spectrum: Pair, kept: Tensor | None = None) -> Pair:
        """The points whose bins are nearest to these, with zeros for those that are not kept."""

        def fill(some: Tensor) -> Tensor:
            if kept is None:
                return some
            zeros = some.new_zeros(*some.shape[:-1], math.prod(self.bins))
            return zeros.scatter_(-1, kept.expand(some.shape), some)

        if self._uses_fft():
            return _parts(self._inverse_fft(fill(torch.complex(spectrum.real, spectrum.imag))))
        block = _dft_block(self, True, spectrum.real.dtype, spectrum.real.device)
        return map_last_axis(block, spectrum.map(fill))

    def _uses_fft(self) -> bool:
        """PyTorch's FFT is complex, so a graph that is compiled or exported takes the matrix."""
        return math.prod(self.grid) >= FFT_FROM_POINTS and not torch.compiler.is_compiling()

    def _fft(self, values: Tensor) -> Tensor:
        """Both ways, the points are scaled and not the bins, which may be more."""
        axes, scale = grid_axes(self.grid), self.gain / math.sqrt(math.prod(self.bins))
        spectrum = torch.fft.fftn(scale * values.unflatten(-1, self.grid), self.bins, axes)
        return spectrum.flatten(axes[0])

    def _inverse_fft(self, spectrum: Tensor) -> Tensor:
        axes, scale = grid_axes(self.grid), 1 / (self.gain * math.sqrt(math.prod(self.bins)))
        padded = torch.fft.ifftn(spectrum.unflatten(-1, self.bins), dim=axes, norm="forward")
        return (scale * crop(padded, self.grid)).flatten(axes[0])


def _parts(values: Tensor) -> Pair:
    """Each part in one piece of memory, without which the steps that follow are far slower."""
    return Pair(*torch.view_as_real(values).unbind(-1)).map(torch.Tensor.contiguous)


@constant
def _dft_block(dft: DFT, is_inverse: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    if is_inverse:
        matrix = dft._inverse_fft(torch.eye(math.prod(dft.bins), dtype=torch.cdouble)).T
    else:
        matrix = dft._fft(torch.eye(math.prod(dft.grid), dtype=torch.cdouble)).T
    return block_matrix(Pair(matrix.real, matrix.imag)).to(device, dtype, non_blocking=True)
