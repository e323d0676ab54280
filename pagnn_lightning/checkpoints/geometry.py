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
    """How the array differs from that in the settings of a training's data, if it does."""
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
    """Whether the array has these positions, in any order and wherever its origin is."""
    if not isinstance(positions, list):
        return True
    trained, given = make_array(positions, len(positions)).lags(), array.lags()
    distances, _ = KDTree(trained).query(given)
    return float(distances.max()) < POSITION_SLACK
