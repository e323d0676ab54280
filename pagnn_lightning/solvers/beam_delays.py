"""Wideband SRS as each user's own modes, beams and delays, and the way back to its ports."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from pagnn_lightning.radio.devices import in_full_precision, take, upload
from pagnn_lightning.solvers.beams import own_modes
from pagnn_lightning.solvers.combs import Comb, for_each_pattern, merged
from pagnn_lightning.solvers.padded_dft import cropped_idft, padded_dft
from pagnn_lightning.solvers.toeplitz import continued_dft, solve_spectrum

# Of a solve. Solving to the end gains about 0.2 dB at most. Filling in gaps magnifies the error.
TOLERANCE, TOLERANCE_WITH_GAPS = 1e-3, 1e-4


class BeamDelays:
    """The SRS of users who sound the same subcarriers, on its comb and along its eigenmodes.

    A vector is one user of one sample. Its ports are arranged as lines of antennas, and the lines
    are mixed into that user's eigenmodes. A 2-D DFT of each mode then gives beams and delays.
    Callers name an instance ``view``.

    Args:
        srs: ``[vector, subframe × port, subcarrier]`` in units of the noise, zero if not sounded.
        sounded: ``[subcarrier]``, on the CPU.
        lines: The ports as ``[line, antenna]``, from :func:`lines_of`.

    Attributes:
        modes: How many each vector has, which is as many as there are lines.
        grid: The antennas in a line, and the comb's tones.
        bins: The beams and the delays, twice as many of each.
        srs: ``[vector × mode, subframe, antenna × tone]``.
        present: 1 for each tone that is sounded and 0 for the others, or None if all are sounded.
    """

    @in_full_precision
    def __init__(self, srs: Tensor, sounded: Tensor, lines: Tensor) -> None:
        self.comb = comb = Comb(srs, sounded)
        self.modes, self.grid = len(lines), (lines.shape[1], comb.tones)
        self.bins = tuple(2 * size for size in self.grid)
        self.present = None if comb.present.all() else upload(comb.present, srs.real)
        ports = comb.srs.unflatten(1, (-1, lines.numel()))  # [vector, subframe, port, tone]
        ports = take(ports, 2, lines.flatten())
        by_line = ports.unflatten(2, lines.shape).transpose(1, 2)  # [vector, line, subframe, ...]
        self._rotation = own_modes(by_line)
        self._places = lines.flatten().argsort()  # Where each port stands among the lines.
        rotated = self._rotation.mH @ by_line.flatten(2)
        self.srs = rotated.flatten(0, 1).unflatten(1, (ports.shape[1], -1))

    @cached_property
    def beams(self) -> Tensor:
        """``[vector, mode × beam, port]``, the whole way from the ports as one matrix.

        With an FFT along the tones and the factor 1/√entries, it gives :meth:`amplitudes`.
        """
        waves = torch.fft.fft(torch.eye(self.grid[0]).to(self.srs), self.bins[0], 0)
        by_line = torch.einsum("vlm,ba->vmbla", self._rotation.conj(), waves)
        return take(by_line.flatten(3).flatten(1, 2), 2, self._places)

    @in_full_precision
    def amplitudes(self, taper: Tensor | None = None) -> Tensor:
        """``[vector × mode, subframe, *bins]``, in which the noise has a power of 1.

        ``taper`` weighs the tones. It is on the CPU, and has a mean square of 1.
        """
        weights = torch.ones(self.comb.tones) if taper is None else taper
        weights = upload(weights, self.srs) * self.srs.shape[-1] ** -0.5
        return padded_dft(self.srs.unflatten(2, self.grid) * weights, self.bins)

    def by_bin(self, values: Tensor) -> Tensor:
        """``[vector × mode, feature, *bins]`` as ``[vector, mode × bin, feature]``.

        The bins stay innermost in memory, where arithmetic on them is fastest.
        """
        return values.unflatten(0, (-1, self.modes)).transpose(1, 2).flatten(2).mT

    @property
    def tolerance(self) -> float:
        """That of a solve on this grid."""
        return TOLERANCE if self.present is None else TOLERANCE_WITH_GAPS

    def without_leakage(self, spectrum: Tensor, tolerance: float | None = None) -> Tensor:
        """:meth:`amplitudes` of the SRS, continued past the array and the band by a spectrum."""
        _, subframes, entries = self.srs.shape
        srs = self.srs.flatten(0, 1) * entries**-0.5
        spectrum = spectrum.repeat_interleave(subframes, 0)
        tolerance = tolerance or self.tolerance
        solution = solve_spectrum(spectrum, srs, self.grid, self.present, tolerance)
        amplitudes = continued_dft(spectrum, srs, solution, self.grid, self.present)
        return amplitudes.unflatten(0, (-1, subframes))

    @in_full_precision
    def from_bins(self, amplitudes: Tensor) -> Tensor:
        """``[vector, port, subcarrier]``, from one subframe's amplitudes."""
        values = cropped_idft(amplitudes, (self.grid[0], self.bins[1]))
        return self.on_ports(values * self.srs.shape[-1] ** 0.5)

    @in_full_precision
    def on_ports(self, values: Tensor) -> Tensor:
        """``[vector, port, subcarrier]``, from ``[vector × mode, antenna, tone]``.

        The tones may go on past the comb's last.
        """
        by_line = self._rotation @ values.reshape(len(self._rotation), self.modes, -1)
        ports = by_line.view(len(by_line), len(self._places), -1)
        return self.comb.on_subcarriers(take(ports, 1, self._places))

    def covariance(self, spectrum: Tensor) -> Tensor:
        """``[vector, port, port]`` on any subcarrier, of a spectrum ``[vector × mode, *bins]``."""
        numbers = torch.arange(self.grid[0])
        lags = (numbers[:, None] - numbers) % self.bins[0]
        along = take(torch.fft.ifft(spectrum.mean(2).double()), 1, lags.flatten())
        along = along.view(-1, self.modes, *lags.shape)
        rotation = self._rotation.to(along)
        by_line = torch.einsum("vlm,vmab,vkm->vlakb", rotation, along, rotation.conj())
        matrices = by_line.flatten(3).flatten(1, 2)  # [vector, line × antenna, line × antenna]
        return take(take(matrices, 1, self._places), 2, self._places)


def neighbourhood(values: Tensor, modes: int) -> Tensor:
    """``[vector × mode, ..., *bins]`` averaged over the modes, and nearby beams and delays."""
    values = values.unflatten(0, (-1, modes)).mean(1)
    for axis in (-2, -2, -1):
        values = (values + values.roll(1, axis) + values.roll(-1, axis)) / 3
    return values


def for_each_view(
    work: Callable[[BeamDelays], Sequence[Tensor]],
    srs: Tensor,
    sounded: Tensor,
    lines: Tensor,
    unknown_every: int = 0,
) -> list[Tensor]:
    """Do the work on a few vectors at a time, and gather its results ``[vector, ...]``.

    Args:
        work: Takes some vectors that sound the same subcarriers.
        srs: ``[vector, subframe × port, subcarrier]``, in units of the noise.
        sounded: ``[vector, 1, subcarrier]``, on the CPU.
        lines: The ports as ``[line, antenna]``.
        unknown_every: If set, one vector in so many is seen without the array's geometry.
    """

    def on_pattern(part: Tensor, pattern: Tensor) -> Sequence[Tensor]:
        if not unknown_every:
            return work(BeamDelays(part, pattern, lines))
        numbers = torch.arange(len(part))
        # The pattern shifts the choice, so that single vectors are not all treated alike.
        is_known = (numbers + pattern.sum()) % unknown_every > 0
        parts, results = [], []
        for rows, ports in ((numbers[is_known], lines), (numbers[~is_known], lines.reshape(-1, 1))):
            if len(rows):
                parts.append(rows)
                results.append(work(BeamDelays(take(part, 0, rows), pattern, ports)))
        return merged(parts, results)

    return for_each_pattern(on_pattern, srs, sounded)
