"""Colours for MLflow's charts, which have no dashes or markers, and may have a dark background."""

import colorsys
import math
from functools import cache
from itertools import product

import numpy as np
from matplotlib.colors import to_hex

from pagnn_lightning.runs.record.colours import (
    LEAST_LUMINANCE,
    legible,
    linear_rgb,
    luminance,
    style,
)
from pagnn_lightning.studies.definition.study import Method

LEAST_DISTANCE = 0.07  # In Oklab, where the eye just tells two colours apart at about 0.02.
# Ottosson's Oklab: from linear sRGB to the cones' responses, and from their cube roots to L, a, b.
_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.63]])
_TO_OKLAB = np.array(
    [[0.2105, 0.7936, -0.0041], [1.978, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
)


def chart_colours(methods: list[Method]) -> dict[str, str]:
    """Each curve's colour, by its label: its method's own, unless another is too like it."""
    colours = {}
    for method in methods:
        if "color" in method.style:
            colours[method.label] = legible(to_hex(method.style["color"]))
    # Methods without train_at have the first claim on their usual colour.
    for method in sorted(methods, key=lambda method: method.train_at is not None):
        usual = legible(style(method.name)["color"])
        if method.label not in colours and _distance_to_nearest(usual, colours) >= LEAST_DISTANCE:
            colours[method.label] = usual
    for method in methods:
        if method.label not in colours:
            colours[method.label] = max(
                _spare_colours(), key=lambda spare: _distance_to_nearest(spare, colours)
            )
    return colours


def distance(colour: str, other: str) -> float:
    """How different two colours look."""
    return math.dist(_oklab(colour), _oklab(other))


@cache
def _oklab(colour: str) -> list[float]:
    return list(_TO_OKLAB @ np.cbrt(_TO_CONES @ linear_rgb(colour)))


def _distance_to_nearest(colour: str, taken: dict[str, str]) -> float:
    return min((distance(colour, other) for other in taken.values()), default=1)


@cache
def _spare_colours() -> list[str]:
    """Some hundred that show on both backgrounds."""
    hues, lightnesses, saturations = np.arange(36) / 36, (0.35, 0.5, 0.65), (0.5, 0.9)
    colours = [to_hex(colorsys.hls_to_rgb(*hls)) for hls in product(hues, lightnesses, saturations)]
    return [colour for colour in colours if LEAST_LUMINANCE <= luminance(colour) <= 0.5]
