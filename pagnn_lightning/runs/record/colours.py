"""Each method's colour and marker, and the tag that gives its runs that colour in MLflow."""

import colorsys
import zlib
from typing import Any

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from pagnn_lightning.tasks.presentation import METHOD_FAMILIES, family_name

RUN_COLOUR = "mlflow.runColor"  # A tag.
LEAST_LUMINANCE = 0.13  # It gives a contrast of 3 to 1 against MLflow's dark background.
_OWN_MARKERS = "<>ph*d"


def style(method: str) -> dict[str, Any]:
    """A method's colour and marker. Those of a user's own method come from its name alone."""
    name = family_name(method)
    for marker, colours in METHOD_FAMILIES.items():
        if name in colours:
            return {"color": colours[name], "marker": marker}
    # The name's checksum picks one of 360 hues, one of 4 shades, and a marker.
    number = zlib.crc32(method.encode())
    number, hue_deg = divmod(number, 360)
    number, shade = divmod(number, 4)
    colour = colorsys.hsv_to_rgb(hue_deg / 360, 0.8, 0.55 + shade / 10)
    return {"color": to_hex(colour), "marker": _OWN_MARKERS[number % len(_OWN_MARKERS)]}


def run_colour(method: str) -> dict[str, str]:
    """The tag that gives a run its method's colour."""
    return {RUN_COLOUR: legible(style(method)["color"])}


def legible(colour: str) -> str:
    """The same hue, light enough to show on MLflow's dark background."""
    hue, lightness, saturation = colorsys.rgb_to_hls(*to_rgb(colour))
    while luminance(colour) < LEAST_LUMINANCE:
        lightness += 0.01
        colour = to_hex(colorsys.hls_to_rgb(hue, lightness, saturation))
    return colour


def luminance(colour: str) -> float:
    """From 0 for black to 1 for white, as the web's accessibility guidelines define it."""
    return float(linear_rgb(colour) @ [0.2126, 0.7152, 0.0722])


def linear_rgb(colour: str) -> np.ndarray:
    """The intensities of red, green and blue, without sRGB's gamma."""
    encoded = np.array(to_rgb(colour))
    return np.where(encoded <= 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4)
