"""Where a precoder sends each stream's power."""

import math
from typing import Any, Literal

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from pagnn_lightning.errors import InputError, check_positive, check_range
from pagnn_lightning.radio.array_specs import ArraySpec, make_array
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.measures import power

POINTS_PER_ANTENNA = 16  # Enough to draw each side lobe.
FEWEST_POINTS = 720
MOST_LABELS = 16


def plot_beams(
    precoder: Tensor | np.ndarray,
    array: ArraySpec | AntennaArray = "ula",
    *,
    spacing_wavelengths: float = 0.5,
    elevation_deg: float = 0.0,
    convention: Literal["hermitian", "transpose"] = "hermitian",
    range_db: float = 40.0,
) -> Figure:
    """Draw each stream's gain ``|aᴴv|²`` against the azimuth, for the steering vector a.

    0 dB is the whole transmit power from one isotropic antenna. Both polarisations of a panel add
    their powers, and a band gives the mean over its subcarriers.

    Args:
        precoder: One sample: complex ``[antenna, user]`` or ``[antenna, user, subcarrier]``.
        array: As for ``precode``, or an ``AntennaArray``.
        spacing_wavelengths: The distance between neighbours in a ULA or a UPA that is named.
        elevation_deg: The angle above the horizon along which the pattern is cut.
        convention: The one that ``precode`` was given, ``hermitian`` or ``transpose``.
        range_db: How far below the highest peak the plot goes.

    Returns:
        A matplotlib figure, with one line for each stream.

    Example:
        >>> figure = plot_beams(torch.ones(16, 1, dtype=torch.cfloat) / 4)
        >>> round(float(figure.axes[0].lines[0].get_ydata().max()), 1)  # 16 antennas, in dB
        12.0
    """
    beams = _checked_beams(precoder)
    check_range("elevation_deg", elevation_deg, -90, 90)
    check_positive(range_db=range_db)
    if convention not in ("hermitian", "transpose"):
        raise InputError(f"convention must be hermitian or transpose, but is {convention}.")
    if not isinstance(array, AntennaArray):
        array = make_array(array, len(beams), spacing_wavelengths)
    if array.kind == "unknown":
        raise InputError("A beam pattern needs the antennas' positions, so give the array.")
    if array.antennas != len(beams):
        raise InputError(f"The array has {array.antennas} antennas, the precoder {len(beams)}.")

    points = max(FEWEST_POINTS, POINTS_PER_ANTENNA * array.panel.antennas) + 1
    azimuth_deg = torch.linspace(-90, 90, points, dtype=torch.float64)
    if convention == "transpose":
        beams = beams.conj()
    gains = _gains(beams, array, azimuth_deg.deg2rad(), math.radians(elevation_deg))
    return _figure(azimuth_deg, 10 * gains.clamp(min=1e-30).log10(), range_db)


def _checked_beams(precoder: Any) -> Tensor:
    """The precoder as complex128 ``[antenna, stream, subcarrier]``."""
    beams = precoder if isinstance(precoder, Tensor) else torch.from_numpy(np.array(precoder))
    if beams.ndim not in (2, 3) or not beams.numel():
        raise InputError(
            "Give one sample's precoder, [antenna, user] or [antenna, user, subcarrier], and not "
            f"the shape {list(beams.shape)}."
        )
    if not (beams.isfinite().all() and beams.any()):
        raise InputError("The precoder must be finite, and not zero throughout.")
    if _is_a_batch(beams):
        raise InputError(f"These are {len(beams)} samples; give one of them, such as precoder[0].")
    return beams.detach().cpu().to(torch.complex128).reshape(*beams.shape[:2], -1)


def _is_a_batch(beams: Tensor) -> bool:
    """Several narrowband precoders have three axes too, but each of them has a power of 1."""
    if beams.ndim != 3 or len(beams) == 1:
        return False
    return bool((power(beams).sum((1, 2)) - 1).abs().max() < 1e-3)


def _gains(beams: Tensor, array: AntennaArray, azimuth: Tensor, elevation: float) -> Tensor:
    """``[stream, direction]``, for angles in radians."""
    steering = array.panel.steering(azimuth, torch.full_like(azimuth, elevation))
    panels = beams.unflatten(0, (array.polarizations, -1))  # [polarization, antenna, stream, ...]
    streams = panels.unbind(2)  # One at a time, since a band's patterns take much memory.
    return torch.stack([power(steering.conj() @ each).sum(0).mean(-1) for each in streams])


def _figure(azimuth_deg: Tensor, gains_db: Tensor, range_db: float) -> Figure:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for number, gain_db in enumerate(gains_db, start=1):
        axes.plot(azimuth_deg.numpy(), gain_db.numpy(), label=f"Stream {number}", linewidth=1.2)
    peak = float(gains_db.max())
    axes.set(xlabel="Azimuth from broadside (°)", ylabel="Gain (dB)")
    axes.set(xlim=(-90, 90), xticks=range(-90, 91, 30), ylim=(peak - range_db, peak + 2))
    axes.grid(alpha=0.3)
    if len(gains_db) <= MOST_LABELS:
        figure.legend(loc="outside right upper", frameon=False)
    return figure
