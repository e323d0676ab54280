"""Orthogonal matching pursuit over a uniform array's steering vectors."""

import math

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid, to_angles
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.measures import power


def omp(srs: Tensor, grid: Grid, noise_power: float, oversampling: int = 1) -> Tensor:
    """Add the best-matching steering vector until the residual falls to the noise level.

    Args:
        srs: ``[vector, antenna]``.
        grid: The array's shape.
        noise_power: Variance of one entry of the SRS.
        oversampling: Atoms per antenna along each axis of the array.

    Returns:
        The projection of each vector on its chosen atoms, ``[vector, antenna]``.
    """
    vectors, antennas = srs.shape
    bins = tuple(oversampling * size for size in grid)
    residual = srs.to(torch.complex128, copy=True)
    active = torch.arange(vectors, device=srs.device)
    basis = residual.new_empty(vectors, 0, antennas)  # Orthonormal, for the active vectors.
    for _ in range(antennas):
        unfinished = power(residual[active]).mean(-1) > noise_power
        active, basis = active[unfinished], basis[unfinished]
        if not len(active):
            break
        rest = residual[active]
        best = power(to_angles(rest, grid, bins)).flatten(1).argmax(1)
        atom = _atoms(best, grid, bins)[:, None]
        if oversampling > 1:  # On the DFT's own grid the atoms are orthogonal already.
            atom = atom - (atom @ basis.mH) @ basis
            atom = atom / torch.linalg.vector_norm(atom, dim=-1, keepdim=True)
            basis = torch.cat([basis, atom], 1)
        residual[active] = rest - ((rest[:, None] @ atom.mH) * atom)[:, 0]
    return srs - residual.to(srs.dtype)


def _atoms(chosen: Tensor, grid: Grid, bins: Grid) -> Tensor:
    """Unit-norm steering vectors ``[vector, antenna]`` of flat bin numbers ``[vector]``."""
    antennas = math.prod(grid)
    places = torch.unravel_index(torch.arange(antennas, device=chosen.device), grid)
    angles = torch.unravel_index(chosen, bins)
    cycles = torch.zeros(len(chosen), antennas, dtype=torch.float64, device=chosen.device)
    for angle, place, size in zip(angles, places, bins, strict=True):  # Each axis of the array.
        cycles += angle[:, None].double() * place / size
    return phasor(2 * math.pi * cycles) / math.sqrt(antennas)
