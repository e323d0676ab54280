"""A user's noise powers, in whichever shape they were saved."""

from dataclasses import replace

import numpy as np

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.layout import Layout


def noise_table(values: np.ndarray, layout: Layout) -> float | np.ndarray:
    """One number, or one for each ``[sample, user]`` of SRS with this layout.

    They may have the SRS's own axes, at length 1 where they don't vary. Otherwise they are one
    for each sample, or ``[sample, user]`` with either of length 1.
    """
    if values.ndim == 0:
        return float(values)
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("Each noise_power must be a finite real number, and at least 0.")
    if values.size == 1 or not values.any():
        return float(values.sum())
    samples, users = layout.samples, layout.sizes[1]
    lengths = [size if layout.varies_noise(name) else 1 for name, size in layout.axes]
    varying = tuple(size for name, size in layout.axes if layout.varies_noise(name))
    if values.shape == varying:  # In the SRS's own order, which comes first where both would fit.
        values = values.reshape(lengths)
    if values.ndim == len(lengths) and _broadcasts(values.shape, lengths):
        own = replace(layout, shape=tuple(lengths))
        return own.to_canonical(np.broadcast_to(values, lengths)).reshape(samples, users)
    is_row = values.shape == (1, samples) and samples != users  # As MATLAB may save a vector.
    if is_row or values.shape in ((samples,), layout.sample_shape):
        values = values.reshape(samples, 1)
    elif values.shape == (*layout.sample_shape, users):
        values = values.reshape(samples, users)
    if values.ndim != 2 or not _broadcasts(values.shape, [samples, users]):
        raise InputError(
            f"noise_power must be one number, one for each sample [{samples}], one for each "
            f"port [{layout.sizes[0]}], or one for each user [{samples}, {users}] or [1, {users}], "
            f"but its shape is {list(values.shape)}."
        )
    return np.broadcast_to(values, (samples, users)).astype(float)


def port_noise_powers(values: np.ndarray, layout: Layout) -> np.ndarray | None:
    """``[port]``, if the values are one for each port of SRS with this layout.

    They have the SRS's own axes, at length 1 but for the ports'. A plain vector will do too, unless
    it is as long as the samples or the users are many.
    """
    ports, users = layout.sizes[:2]
    lengths = tuple(size if name in layout.port_names else 1 for name, size in layout.axes)
    is_vector = values.size == ports == max(values.shape, default=1)
    is_plain = is_vector and values.ndim <= 2 and ports not in (layout.samples, users)
    if ports == 1 or not (values.shape == lengths or is_plain):
        return None
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values > 0)).all():
        raise InputError("Each port's noise_power must be a finite real number above 0.")
    return (
        replace(layout, shape=lengths).to_canonical(values.reshape(lengths)).ravel().astype(float)
    )


def _broadcasts(shape: tuple[int, ...], to: list[int]) -> bool:
    return all(size in (1, whole) for size, whole in zip(shape, to, strict=True))
