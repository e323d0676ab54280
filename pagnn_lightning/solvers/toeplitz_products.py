"""Products with a covariance that is given as gains on 2N bins, for a solve that takes many.

Such a product is a padded DFT, the gains, and the way back. Each class has a unitary basis for its
vectors and a form for its gains, so that a solve converts both only once.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.solvers.padded_dft import cropped_idft, padded_dft

MAX_ANTENNAS_IN_BEAMS = 32  # For more, FFTs take less time than products with U.


@dataclass(frozen=True)
class OnEntries:
    """Vectors ``[vector, *grid]`` stay as they are."""

    grid: Grid
    dtype: torch.dtype

    def to_basis(self, values: Tensor) -> Tensor:
        return values.resolve_conj()

    def from_basis(self, values: Tensor) -> Tensor:
        return values

    def gains(self, gains: Tensor) -> Tensor:
        return gains.to(self.dtype)

    def apply(self, gains: Tensor, values: Tensor) -> Tensor:
        return cropped_idft(padded_dft(values, gains.shape[1:]).mul_(gains), self.grid)


@dataclass(frozen=True)
class OnBeams:
    """Vectors ``[vector, antenna, tone]`` are held as their N even beams of the 2N.

    With phases measured at the array's centre, the odd beams are U times the even ones, for a real
    orthogonal U. At one delay the product is then ½(S_even + Uᵀ S_odd U), which takes a quarter of
    the operations of two padded DFTs over the antennas.

    Attributes:
        to_even: The unitary DFT ``[even beam, antenna]``.
        to_odd: U, ``[odd beam, even beam]``.
    """

    to_even: Tensor
    to_odd: Tensor

    def to_basis(self, values: Tensor) -> Tensor:
        return self.to_even @ values

    def from_basis(self, values: Tensor) -> Tensor:
        return self.to_even.mH @ values

    def gains(self, gains: Tensor) -> Tensor:
        """``[vector, even or odd, beam, delay × 2]``, once for each part of a complex number."""
        halves = (gains.to(self.to_odd) / 2).unflatten(1, (-1, 2)).transpose(1, 2).contiguous()
        return torch.view_as_real(torch.complex(halves, halves)).flatten(3)

    def apply(self, gains: Tensor, values: Tensor) -> Tensor:
        tones, (even_gains, odd_gains) = values.shape[2], gains.unbind(1)
        even = torch.view_as_real(torch.fft.fft(values, 2 * tones)).flatten(2)
        to_odd = self.to_odd.expand(len(even), -1, -1)
        odd = to_odd.bmm(even).mul_(odd_gains)
        both = even.mul_(even_gains).baddbmm_(to_odd.mT, odd)
        return torch.fft.ifft(torch.view_as_complex(both.unflatten(2, (-1, 2))))[..., :tones]


def products_on(grid: Grid, present: Tensor | None, like: Tensor) -> OnEntries | OnBeams:
    """The faster of the two that suits the grid. A mask over the antennas needs their own basis."""
    is_mask_of_tones = present is None or present.ndim == 1
    if len(grid) == 2 and grid[0] <= MAX_ANTENNAS_IN_BEAMS and is_mask_of_tones:
        to_even, to_odd = _beam_matrices(grid[0])
        return OnBeams(upload(to_even, like), upload(to_odd, like.real))
    return OnEntries(grid, like.dtype)


@lru_cache(maxsize=MAX_ANTENNAS_IN_BEAMS)
def _beam_matrices(antennas: int) -> tuple[Tensor, Tensor]:
    numbers = torch.arange(antennas, dtype=torch.float64)
    turns = (numbers - (antennas - 1) / 2) / antennas  # Of each antenna, from one beam to the next.
    to_even, to_odd = (
        phasor(-2 * math.pi * beams[:, None] * turns) / math.sqrt(antennas)
        for beams in (numbers, numbers + 0.5)
    )
    return to_even, (to_odd @ to_even.mH).real.contiguous()
