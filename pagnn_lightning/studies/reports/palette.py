"""How different two colours look, and finding one that is unlike those in use."""

import colorsys
import math
from collections.abc import Collection
from functools import cache
from itertools import product

import numpy as np
from matplotlib.colors import to_hex

from pagnn_lightning.runs.record.colours import (
    LEAST_LUMINANCE,
    linear_rgb,
    luminance,
)

# Ottosson's Oklab: from linear sRGB to the cones' responses, and from their cube roots to L, a, b.
_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.63]])
_TO_OKLAB = np.array(
    [[0.2105, 0.7936, -0.0041], [1.978, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
)


def spare_colour(taken: Collection[str]) -> str:
    """The one that is farthest from all that are taken."""
    return max(_spare_colours(), key=lambda spare: distance_to_nearest(spare, taken))


def distance(colour: str, other: str) -> float:
    """How different two colours look."""
    return math.dist(_oklab(colour), _oklab(other))


@cache
def _oklab(colour: str) -> list[float]:
    return list(_TO_OKLAB @ np.cbrt(_TO_CONES @ linear_rgb(colour)))


def distance_to_nearest(colour: str, taken: Collection[str]) -> float:
    return min((distance(colour, other) for other in taken), default=1)


@cache
def _spare_colours() -> list[str]:
    """Some hundred that show on both backgrounds."""
    hues, lightnesses, saturations = np.arange(36) / 36, (0.35, 0.5, 0.65), (0.5, 0.9)
    colours = [to_hex(colorsys.hls_to_rgb(*hls)) for hls in product(hues, lightnesses, saturations)]
    return [colour for colour in colours if LEAST_LUMINANCE <= luminance(colour) <= 0.5]
