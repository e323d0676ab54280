"""Covariances from few vectors, shrunk so that LMMSE with them is no worse than least squares."""

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from pagnn_lightning.radio.measures import power

FOLDS = 5


def shrunk_covariance(vectors: Tensor, groups: Tensor | None = None) -> Tensor:
    """E[hhᴴ] for new channels, from true ones.

    The sample covariance's weak modes hold more of a new channel than of the vectors that chose
    them, and LMMSE would discard that part. So each mode gets the power that held-out vectors
    have along the mode of the same rank.

    Args:
        vectors: ``[vector, antenna]``.
        groups: A label for each vector. Those that are alike, such as one user's subcarriers,
            need the same one. By default all differ.

    Returns:
        ``[antenna, antenna]``, complex128.
    """
    vectors = vectors.to(torch.complex128)
    group_numbers = (
        torch.arange(len(vectors)) if groups is None else groups.unique(return_inverse=True)[1]
    )
    count = int(group_numbers.max()) + 1
    gram = vectors.T @ vectors.conj()
    # Overstating a power only moves LMMSE towards LS, but understating it can do worse than LS.
    inflation = 1 + 2 / count
    if count == 1:
        return inflation * power(vectors).mean() * torch.eye(len(gram), dtype=gram.dtype)
    # Neighbours may be alike too, so they stay together.
    folds = group_numbers * min(FOLDS, count) // count
    held_out = torch.zeros(len(gram), dtype=torch.float64)
    for fold in folds.unique():
        own = vectors[folds == fold]
        modes = torch.linalg.eigh(gram - own.T @ own.conj()).eigenvectors
        held_out += power(own @ modes.conj()).sum(0)
    weakest = max(len(gram) - len(vectors), len(gram) // 8, 1)  # Their order is down to chance.
    held_out[:weakest] = held_out[:weakest].mean()
    strengths = inflation * torch.from_numpy(isotonic_regression(held_out / len(vectors)).x)
    modes = torch.linalg.eigh(gram).eigenvectors
    return modes * strengths @ modes.mH


def stein_gains(energies: Tensor, count: int, noise_power: float) -> Tensor:
    """The gain of each mode of noisy vectors' own covariance, for denoising those same vectors.

    The i-th strongest of them has 1 − (n + N − 2i)σ²/λᵢ, or 0 if that is negative. For any
    channels, the expected error is then below that of least squares, as with any Stein estimator.

    Args:
        energies: The eigenvalues λ of Σ rrᴴ, weakest first, ``[antenna]``.
        count: n, the vectors in that sum.
        noise_power: σ².
    """
    rank = torch.arange(len(energies), 0, -1, device=energies.device)
    noise = (count + len(energies) - 2 * rank).clamp(min=0) * noise_power
    return (1 - noise / energies.clamp(min=1e-300)).clamp(min=0)
