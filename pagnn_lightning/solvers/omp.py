"""Orthogonal matching pursuit over a uniform array's steering vectors."""

import math

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid, to_angles
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.measures import normalize_power, power


def omp(
    srs: Tensor,
    grid: Grid,
    noise_power: float,
    oversampling: int = 1,
    most_atoms: int | None = None,
) -> Tensor:
    """Add the best-matching steering vector until the residual falls to the noise level.

    Args:
        srs: ``[vector, antenna]``.
        grid: The array's shape.
        noise_power: Variance of one entry of the SRS.
        oversampling: Atoms per antenna along each axis of the array.
        most_atoms: It stops at so many in any case.

    Returns:
        The projection of each vector on its chosen atoms, ``[vector, antenna]``.
    """
    vectors, antennas = srs.shape
    bins = tuple(oversampling * size for size in grid)
    residual = srs.to(torch.complex128, copy=True)
    active = torch.arange(vectors, device=srs.device)
    basis = residual.new_empty(vectors, 0, antennas)  # Orthonormal, for the active vectors.
    for _ in range(min(antennas, most_atoms or antennas)):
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


def omp_from_pilots(
    received: Tensor, matrix: Tensor, atoms: Tensor, noise_power: float, most_atoms: int
) -> Tensor:
    """:func:`omp` for the pilots y = Φh + n, in which an atom a shows as Φa.

    The atoms' gains are fitted by ridge regression, as for paths that share the power 1. With few
    pilots, two chosen atoms may look alike, and least squares would give them huge gains.

    Args:
        received: y, ``[vector, pilot]``.
        matrix: Φ, ``[pilot, antenna]``.
        atoms: Steering vectors with entries of unit modulus, ``[atom, antenna]``.
        noise_power: Variance of one pilot's noise.
        most_atoms: It stops at so many, or earlier if the residual is at the noise level.

    Returns:
        The channel ``[vector, antenna]``.
    """
    heard = atoms @ matrix.T  # [atom, pilot]
    patterns = normalize_power(heard, dim=1)
    estimate = received.new_zeros(len(received), atoms.shape[1])
    residual, chosen = received, []
    is_unfinished = torch.ones(len(received), 1, dtype=torch.bool, device=received.device)
    for count in range(1, most_atoms + 1):
        chosen.append(power(residual @ patterns.mH).argmax(1))
        numbers = torch.stack(chosen, 1)
        columns = heard[numbers].mT  # [vector, pilot, chosen atom]
        ridge = count * noise_power * torch.eye(count, device=received.device)
        matches = columns.mH @ received[..., None]
        gains = torch.linalg.solve_ex(columns.mH @ columns + ridge, matches).result
        residual = received - (columns @ gains)[..., 0]
        estimate = (gains.mT @ atoms[numbers])[:, 0].where(is_unfinished, estimate)
        is_unfinished = is_unfinished & (power(residual).mean(1, keepdim=True) > noise_power)
    return estimate


def all_atoms(grid: Grid, oversampling: int) -> Tensor:
    """The steering vectors ``[atom, antenna]`` of an oversampled DFT, with entries of modulus 1."""
    bins = tuple(oversampling * size for size in grid)
    return math.sqrt(math.prod(grid)) * _atoms(torch.arange(math.prod(bins)), grid, bins)


def _atoms(chosen: Tensor, grid: Grid, bins: Grid) -> Tensor:
    """Unit-norm steering vectors ``[vector, antenna]`` of flat bin numbers ``[vector]``."""
    antennas = math.prod(grid)
    places = torch.unravel_index(torch.arange(antennas, device=chosen.device), grid)
    angles = torch.unravel_index(chosen, bins)
    cycles = torch.zeros(len(chosen), antennas, dtype=torch.float64, device=chosen.device)
    for angle, place, size in zip(angles, places, bins, strict=True):  # Each axis of the array.
        cycles += angle[:, None].double() * place / size
    return phasor(2 * math.pi * cycles) / math.sqrt(antennas)
