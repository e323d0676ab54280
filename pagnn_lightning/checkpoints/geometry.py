"""How an array compares with the one that a model was trained on."""

import math
from typing import Any

from scipy.spatial import KDTree

from pagnn_lightning.radio.array_specs import make_array
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray

POSITION_SLACK = 0.02  # Wavelengths.
SPACING_SLACK = 0.02  # A share of the spacing.


def other_geometry(
    array: AntennaArray, trained_kind: str | None, data: dict[str, Any]
) -> list[str]:
    """At most one phrase on how the array differs from the training's, for a warning.

    ``data`` has the training's data settings. With ``trained_kind`` None, any kind of array will
    do.
    """
    if trained_kind not in (None, array.kind):
        return [f"the array kind {trained_kind} (given {array.kind})"]
    if not isinstance(array, UniformArray):
        is_same = _same_lags(data.get("array"), array)
        return [] if is_same else ["other antenna positions"]
    rows, columns = array.spacings
    spacing = data.get("spacing_wavelengths", columns)
    row_spacing = data.get("row_spacing_wavelengths") or spacing
    if not math.isclose(spacing, columns, rel_tol=SPACING_SLACK):
        return [f"the spacing {spacing:g} (given {columns:g})"]
    if not array.is_level and not math.isclose(row_spacing, rows, rel_tol=SPACING_SLACK):
        return [f"the row spacing {row_spacing:g} (given {rows:g})"]
    return []


def _same_lags(positions: Any, array: AntennaArray) -> bool:
    """Whether each lag between the array's antennas is also one between the trained positions.

    The antennas' order and origin don't matter. If no positions are stored, it counts as the same.
    """
    if not isinstance(positions, list):
        return True
    trained, given = make_array(positions, len(positions)).lags(), array.lags()
    distances, _ = KDTree(trained).query(given)
    return float(distances.max()) < POSITION_SLACK
