"""Linear MMSE estimation and prediction from second-order statistics."""

import torch
from torch import Tensor

from pagnn_lightning.radio.jakes import jakes_correlation


def lmmse_from_paths(srs: Tensor, paths: Tensor, noise_power: float) -> Tensor:
    """The LMMSE estimate for the covariance C = PPᴴ, solved in the smaller of P's dimensions.

    Args:
        srs: ``[..., antenna, subframe]``.
        paths: Steering vectors, each scaled by its RMS gain: ``[..., antenna, path]``.
        noise_power: Variance of one entry of the SRS.
    """
    antennas, count = paths.shape[-2:]
    identity = torch.eye(min(antennas, count), dtype=paths.dtype, device=paths.device)
    if count < antennas:
        return paths @ torch.linalg.solve(paths.mH @ paths + noise_power * identity, paths.mH @ srs)
    return srs - noise_power * torch.linalg.solve(paths @ paths.mH + noise_power * identity, srs)


def wiener_predict(
    srs: Tensor, strengths: Tensor, modes: Tensor, noise_power: float, doppler: float, horizon: int
) -> tuple[Tensor, Tensor]:
    """Predict a later subframe from a spatial covariance and Jakes' temporal correlation.

    The two are separable, so each spatial eigenmode has its own small Wiener filter.

    Args:
        srs: ``[sample, antenna, user, subframe]``.
        strengths: The spatial covariance's eigenvalues, ``[mode]``.
        modes: Its eigenvectors, ``[antenna, mode]``.
        noise_power: Variance of one entry of the SRS.
        doppler: The largest Doppler shift, in cycles per subframe.
        horizon: Subframes from the last sounded one to the predicted one.

    Returns:
        The prediction ``[sample, antenna, user]``, and its error variance along each mode.
    """
    subframes = srs.shape[-1]
    times = torch.tensor([*range(subframes), subframes - 1 + horizon], dtype=torch.float64)
    jakes = jakes_correlation(times, doppler).to(srs.device)

    noise = noise_power * torch.eye(subframes, dtype=jakes.dtype, device=jakes.device)
    cross = strengths[:, None] * jakes[-1, :-1]  # [mode, subframe]
    taps = torch.linalg.solve(strengths[:, None, None] * jakes[:-1, :-1] + noise, cross)
    errors = (strengths - (taps * cross).sum(-1)).clamp(min=0)

    modes, taps = modes.to(srs), taps.to(srs)
    amplitudes = torch.einsum("nm,snkl,ml->smk", modes.conj(), srs, taps)
    return modes @ amplitudes, errors
