"""A user's own beams on any array: a DFT along a line of antennas, and eigenmodes across lines.

A panel's rows and polarisations see a user almost alike, so a few eigenmodes hold its power.
An array of unknown geometry has lines of one antenna, which leaves only the eigenmodes.
"""

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.measures import summed_power


def lines_of(array: AntennaArray) -> Tensor:
    """The ports as ``[line, antenna]``, in evenly spaced lines that are as long as can be."""
    ports, panel = torch.arange(array.antennas), array.panel
    if not isinstance(panel, UniformArray):
        return ports[:, None]
    grid = ports.view(-1, panel.rows, panel.columns)
    return (grid if panel.columns >= panel.rows else grid.mT).flatten(0, 1)


def own_modes(srs: Tensor) -> Tensor:
    """The eigenmodes across lines, as columns: ``[vector, line, mode]``.

    Args:
        srs: ``[vector, line, ..., antenna, tone]``, in units of the noise.
    """
    lines = srs.shape[1]
    if lines == 1:
        return srs.new_ones(len(srs), 1, 1)
    cells = torch.fft.fft2(srs.detach(), norm="ortho").flatten(2)
    # Beams and delays that hold only noise would blur the modes, so they hardly count.
    noise_level = 1 + lines**-0.5  # The noise's mean power over the lines, plus one deviation.
    cell_power = (summed_power(cells, 1)[:, None] / lines).clamp(min=1e-6)
    weights = (1 - noise_level / cell_power).clamp(min=0.01)
    rank = cells.shape[2]
    if 2 * rank >= lines:
        return _modes((cells * weights) @ cells.mH)
    # Most modes are empty, and any basis does for those.
    basis, inner = torch.linalg.qr(cells * weights.sqrt(), "complete")
    inner = inner[:, :rank]
    return torch.cat([basis[..., rank:], basis[..., :rank] @ _modes(inner @ inner.mH)], 2)


def _modes(covariance: Tensor) -> Tensor:
    return torch.linalg.eigh(covariance.to(torch.complex128))[1].to(covariance.dtype)
