"""Solve (C + I)x = y in O(N log N), where C is the covariance of an angular spectrum.

For a spectrum s on G angles, C[n, n′] = Σ s[g] exp(j2πg(n − n′)/G) / G. It is Toeplitz for a ULA
and block-Toeplitz for a UPA, so a product with it is a zero-padded FFT.
"""

from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.errors import warn_out_of_range
from pagnn_lightning.radio.angular import Grid, grid_axes
from pagnn_lightning.radio.devices import in_full_precision
from pagnn_lightning.solvers.padded_dft import cropped_idft, padded_dft
from pagnn_lightning.solvers.toeplitz_products import products_on

MAX_ITERATIONS = 2000
# Training needs no exact solve. A GPU also runs so many before the host looks at the result.
ITERATIONS_AT_ONCE = 40
TOLERANCE = 1e-5
# Vectors that have converged leave the batch once they are this share of it, since that is a copy.
CONVERGED_SHARE = 0.2


def solve_spectrum(
    spectrum: Tensor,
    srs: Tensor,
    grid: Grid,
    present: Tensor | None = None,
    tolerance: float = TOLERANCE,
) -> Tensor:
    """x = (C + I)⁻¹y by preconditioned conjugate gradients. The posterior mean is y − x.

    Gradients come from a second solve, not from unrolling the iterations.

    Args:
        spectrum: s ≥ 0 in units of the noise power, ``[vector, *bins]``. Along each axis the
            bins are an even multiple of the antennas.
        srs: y in units of the noise amplitude, ``[vector, antenna]``.
        grid: The array's shape.
        present: 1 for each entry of y that was received, and 0 for the others, where x is 0. It
            broadcasts against the grid.
        tolerance: A vector stops once the error e that is left in x has eᴴ(C + I)e below this
            share of xᴴy. If the spectrum fits, xᴴy is about the count of entries, so this is the
            share of the noise power that the error adds to the mean, at any SNR. Unless gradients
            are needed, a solve that never gets there is warned of.
    """
    spectrum = spectrum.to(torch.promote_types(spectrum.dtype, srs.real.dtype))
    response = _fold(spectrum, grid) + 1
    preconditioner = _preconditioner(spectrum.detach(), grid)
    target = srs.unflatten(-1, grid)
    must_converge = not (response.requires_grad or target.requires_grad or target.is_meta)
    return _Solve.apply(
        response, preconditioner, target, grid, present, tolerance, must_converge
    ).flatten(1)


@in_full_precision
def continued_mean(
    spectrum: Tensor, srs: Tensor, solution: Tensor, grid: Grid, present: Tensor | None = None
) -> Tensor:
    """The posterior mean, filled in and continued over all the bins of the grid's last axis.

    It is Cx. Where y was received that equals y − x, which an inexact x disturbs far less.
    """
    *others, size = grid
    angles = padded_dft(solution.unflatten(1, grid), spectrum.shape[1:])
    everywhere = cropped_idft(angles * spectrum, (*others, spectrum.shape[-1]))
    inside = (srs - solution).unflatten(1, grid)
    if present is not None:
        inside = inside.where(present > 0, everywhere[..., :size])
    return torch.cat([inside, everywhere[..., size:]], -1)


@in_full_precision
def continued_dft(
    spectrum: Tensor, srs: Tensor, solution: Tensor, grid: Grid, present: Tensor | None = None
) -> Tensor:
    """The DFT of y where it was received, and of the mean Cx on the rest of the bins' larger grid.

    It has none of the side lobes that padding with zeros would give.
    """
    bins = spectrum.shape[1:]
    of_mean = padded_dft(solution.unflatten(1, grid), bins) * spectrum
    unexplained = srs.unflatten(1, grid) - cropped_idft(of_mean, grid)
    if present is not None:
        unexplained = unexplained * present
    return of_mean + padded_dft(unexplained, bins)


def _fold(spectrum: Tensor, grid: Grid) -> Tensor:
    """The spectrum on 2N bins that has the same covariance. It may be negative in places."""
    for axis, size in zip(grid_axes(grid), grid, strict=True):
        if spectrum.shape[axis] != 2 * size:
            lags = torch.fft.rfft(spectrum, dim=axis, norm="forward").narrow(axis, 0, size + 1)
            spectrum = torch.fft.irfft(lags, 2 * size, dim=axis, norm="forward")
    return spectrum


def _preconditioner(spectrum: Tensor, grid: Grid) -> Tensor:
    """1/(s + 1) on 2N bins. A finer s is smoothed, so that no peak falls between them."""
    for axis, size in zip(grid_axes(grid), grid, strict=True):
        if spectrum.shape[axis] != 2 * size:
            spectrum = (2 * spectrum + spectrum.roll(1, axis) + spectrum.roll(-1, axis)) / 4
            spectrum = spectrum.unflatten(axis, (2 * size, -1)).select(axis, 0)
    return 1 / (spectrum + 1)


@in_full_precision
def _conjugate_gradients(
    response: Tensor,
    preconditioner: Tensor,
    target: Tensor,
    grid: Grid,
    present: Tensor | None,
    tolerance: float,
    must_converge: bool,
) -> Tensor:
    """Solve for ``target``. ``response`` is C + I as gains on 2N bins, like the preconditioner.

    With ``must_converge`` it may take ``MAX_ITERATIONS``, and warns if they are not enough.
    Otherwise it stops after ``ITERATIONS_AT_ONCE`` at the latest.

    Progress can stall for many iterations, so a small step does not mean a small error. The error
    that is left is at most 1/Σ(1/rᴴMr), over all residuals r so far, if the preconditioner M is no
    less than the matrix's inverse. That holds for a spectrum on 2N bins, and roughly for others.
    """
    # Vectors are real and imaginary parts side by side, since all their coefficients are real.
    axes, products = tuple(range(1, target.ndim + 1)), products_on(grid, present, target)

    def received(values: Tensor) -> Tensor:
        return torch.view_as_real(values if present is None else values * present)

    def inner(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(axes, keepdim=True)

    def apply(gains: Tensor, values: Tensor) -> Tensor:
        return received(products.apply(gains, torch.view_as_complex(values)))

    response, preconditioner = products.gains(response), products.gains(preconditioner)
    residual = received(products.to_basis(target)).clone(memory_format=torch.contiguous_format)
    solution, result = torch.zeros_like(residual), torch.empty_like(residual)
    direction = apply(preconditioner, residual)
    energy = inner(residual, direction)
    total, precision, running = torch.zeros_like(energy), energy.reciprocal(), energy > 0
    rows = torch.arange(len(target), device=target.device)
    iterations = MAX_ITERATIONS if must_converge else ITERATIONS_AT_ONCE
    for number in range(1, iterations + 1):
        image = apply(response, direction)
        curvature = inner(direction, image)
        # Each vector stops by itself, so its result does not depend on the rest of the batch.
        running &= curvature > 0
        step = torch.where(running, energy / curvature, 0)
        solution.addcmul_(step, direction)
        residual.addcmul_(step, image, value=-1)
        total.addcmul_(step, energy)  # xᴴy

        preconditioned = apply(preconditioner, residual)
        energy, previous = inner(residual, preconditioned), energy
        precision += energy.reciprocal()  # One over the bound on the error.
        running &= precision * total < 1 / tolerance
        beta = torch.where(running, energy / previous, 0)
        direction = torch.addcmul(preconditioned, beta, direction)

        # Looking makes the host wait for a GPU.
        may_look = target.is_cpu or (must_converge and number % ITERATIONS_AT_ONCE == 0)
        if may_look and int(running.sum()) <= (1 - CONVERGED_SHARE) * len(rows):
            result.index_copy_(0, rows, solution)
            kept = running.flatten().nonzero()[:, 0]
            if not len(kept):
                return products.from_basis(torch.view_as_complex(result))
            rows, response, preconditioner, solution, residual, direction = (
                values.index_select(0, kept)
                for values in (rows, response, preconditioner, solution, residual, direction)
            )
            energy, total, precision, running = (
                values.index_select(0, kept) for values in (energy, total, precision, running)
            )
    if must_converge:
        warn_out_of_range(
            f"Conjugate gradients have not converged in {MAX_ITERATIONS:,} iterations, so the "
            "error may be larger than stated."
        )
    return products.from_basis(torch.view_as_complex(result.index_copy_(0, rows, solution)))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        response: Tensor,
        preconditioner: Tensor,
        target: Tensor,
        grid: Grid,
        *options: Any,
    ) -> Tensor:
        solution = _conjugate_gradients(response, preconditioner, target, grid, *options)
        ctx.save_for_backward(response, preconditioner, solution)
        ctx.grid, ctx.options = grid, options
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        response, preconditioner, solution = ctx.saved_tensors
        adjoint = _conjugate_gradients(response, preconditioner, gradient, ctx.grid, *ctx.options)
        left, right = torch.fft.fftn(
            torch.stack([adjoint, solution]), response.shape[1:], grid_axes(ctx.grid), "ortho"
        )
        return -(left.conj() * right).real, None, adjoint, None, None, None, None
