"""Gaussian conditioning of a channel whose angle-Doppler spectrum is given.

For a spectrum s on G angles and D Doppler shifts ω, the covariance at antenna lag Δn and subframe
lag Δl is Σ s[d, g] exp(j2πgΔn/G) exp(jω_dΔl) / (GD). Everything is in units of the SRS noise.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from pagnn_lightning.radio.angular import Grid, grid_axes, to_angles
from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.devices import in_full_precision


class SpaceTimeModel:
    """One array, set of Doppler shifts and frame layout.

    Args:
        grid: The array's shape.
        bins: Angles along each axis, at least twice the antennas.
        shifts: ω, in radians per subframe, ``[shift]``.
        subframes: Sounded subframes.
        horizon: Subframes from the last sounded one to the wanted one.
        precision: The real type of the covariances, which can span 60 dB.
    """

    def __init__(
        self,
        grid: Grid,
        bins: Grid,
        shifts: Tensor,
        subframes: int,
        horizon: float,
        precision: torch.dtype = torch.float64,
    ) -> None:
        self.grid, self.bins, self.precision = grid, bins, precision
        times, time_lags, self._entry = _layout(grid, bins, subframes, horizon, shifts.device)
        self._sounded = subframes * math.prod(grid)
        self._by_time = phasor(shifts[:, None] * times[:-1]) / math.sqrt(subframes)
        self._by_time_lag = phasor(time_lags[:, None] * shifts.to(precision))  # [time lag, shift]

    def beams(self, srs: Tensor) -> Tensor:
        """aᴴy for each unit-norm space-time steering vector a.

        Maps ``[vector, subframe, antenna]`` to ``[vector, shift, *bins]``.
        """
        return to_angles(_mix(self._by_time.conj().to(srs), srs), self.grid, self.bins)

    @in_full_precision
    def evidence(self, spectrum: Tensor, srs: Tensor) -> tuple[Tensor, Tensor]:
        """aᴴC⁻¹y and aᴴC⁻¹a, with C the SRS's covariance: each ``[vector, shift, *bins]``.

        The squared first exceeds the second where the SRS holds more than the spectrum expects.
        """
        entry = self._entry[: self._sounded, : self._sounded]
        inverse = _inverse(_with_noise(_gather(self._lags(spectrum), entry)))
        whitened = inverse @ srs.flatten(1)[..., None].to(inverse)
        summed = inverse.new_zeros(len(srs), len(self._by_time_lag) * math.prod(self.bins))
        summed = summed.index_add(1, entry.flatten(), inverse.flatten(1))
        by_shift = _mix(self._by_time_lag.mH, summed.unflatten(1, (len(self._by_time_lag), -1)))
        expected = torch.fft.fftn(by_shift.unflatten(2, self.bins), dim=grid_axes(self.bins)).real
        return self.beams(whitened.view(srs.shape).to(srs)), expected.to(spectrum) / self._sounded

    @in_full_precision
    def predict(self, spectrum: Tensor, srs: Tensor) -> tuple[Tensor, Tensor]:
        """The wanted subframe's mean ``[vector, antenna]`` and error covariance."""
        lags, edge = self._lags(spectrum), self._sounded
        among_sounded = _with_noise(_gather(lags, self._entry[:edge, :edge]))
        factor = torch.linalg.cholesky_ex(among_sounded).L
        cross = _gather(lags, self._entry[:edge, edge:])
        both = torch.cat([srs.flatten(1)[..., None].to(cross), cross], -1)
        both = torch.linalg.solve_triangular(factor, both, upper=False)
        explained = both[..., 1:].mH @ both  # The mean, and then what the SRS explains of C.
        prior = _gather(lags, self._entry[edge:, edge:])
        return explained[..., 0], prior - explained[..., 1:]

    def spatial_covariance(self, spectrum: Tensor) -> Tensor:
        """``[vector, antenna, antenna]`` of an angular spectrum ``[vector, *bins]``."""
        lags = torch.fft.ifftn(spectrum.to(self.precision), dim=grid_axes(self.bins)).flatten(1)
        return _gather(lags, self._entry[self._sounded :, self._sounded :] % lags.shape[1])

    def _lags(self, spectrum: Tensor) -> Tensor:
        """The covariance at each time lag and antenna lag, flat."""
        flat = spectrum.flatten(2).to(self.precision) / spectrum.shape[1]
        by_time_lag = torch.complex(
            _mix(self._by_time_lag.real, flat), _mix(self._by_time_lag.imag, flat)
        )
        lags = torch.fft.ifftn(by_time_lag.unflatten(2, self.bins), dim=grid_axes(self.bins))
        return lags.flatten(1)


@in_full_precision
def _mix(weights: Tensor, rows: Tensor) -> Tensor:
    """``weights @ rows``. Given a strided view, PyTorch would copy it again for each vector."""
    return weights.resolve_conj().contiguous() @ rows


def _gather(lags: Tensor, entry: Tensor) -> Tensor:
    return lags.gather(1, entry.flatten().expand(len(lags), -1)).unflatten(1, entry.shape)


def _inverse(covariance: Tensor) -> Tensor:
    """C⁻¹ = L⁻ᴴL⁻¹, for the Cholesky factor L.

    A GPU would wait for the error check of ``cholesky_inverse``. And ``inv_ex`` may go to MAGMA's
    batched LU there, which can end the process with an illegal memory access.
    """
    factor = torch.linalg.cholesky_ex(covariance).L
    if covariance.is_cpu:
        return torch.cholesky_inverse(factor)
    return _inverse_by_substitution(factor)


def _inverse_by_substitution(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
    return whitening.mH @ whitening


def _with_noise(covariance: Tensor) -> Tensor:
    """A little of the signal counts as noise too, so that rounding leaves the matrix definite."""
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    diagonal.mul_(1 + covariance.shape[-1] * torch.finfo(covariance.dtype).eps).add_(1)
    return covariance


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _layout(
    grid: Grid, bins: Grid, subframes: int, horizon: float, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The subframes' times, their distinct time lags, and an index that builds the covariance.

    For each entry of the space-time covariance, the index gives its place in the flat table of
    time lags × antenna lags. The wanted subframe comes after the sounded ones.
    """
    times = torch.tensor([*range(1 - subframes, 1), horizon])
    time_lags, time_lag_index = (times[:, None] - times).unique(return_inverse=True)
    antennas = math.prod(grid)
    antenna_lag_index = torch.zeros(antennas, antennas, dtype=torch.long)
    places = torch.ones(grid).nonzero().T  # `torch.unravel_index` would import all of SymPy.
    for place, size in zip(places, bins, strict=True):
        antenna_lag_index = antenna_lag_index * size + (place[:, None] - place) % size
    entry = time_lag_index[:, None, :, None] * math.prod(bins) + antenna_lag_index[:, None]
    entry = entry.flatten(2).flatten(0, 1)  # [time × antenna, time × antenna]
    times, time_lags, entry = (
        part.to(device, non_blocking=True) for part in (times, time_lags, entry)
    )
    return times, time_lags, entry
