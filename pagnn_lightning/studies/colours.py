"""Colours for MLflow's charts, which have no dashes or markers, and may have a dark background."""

import colorsys
import math
from functools import cache
from itertools import product

import numpy as np
from matplotlib.colors import to_hex, to_rgb
from mlflow import MlflowClient

from pagnn_lightning.runs.record.client import search
from pagnn_lightning.studies.definition import Method
from pagnn_lightning.studies.styles import style

RUN_COLOUR = "mlflow.runColor"  # A tag.
LEAST_LUMINANCE = 0.13  # It gives a contrast of 3 to 1 against MLflow's dark background.
LEAST_DISTANCE = 0.07  # In Oklab, where the eye just tells two colours apart at about 0.02.
# Ottosson's Oklab: from linear sRGB to the cones' responses, and from their cube roots to L, a, b.
_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.63]])
_TO_OKLAB = np.array(
    [[0.2105, 0.7936, -0.0041], [1.978, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
)


def run_colour(method: str) -> dict[str, str]:
    """The tag that gives a run its method's colour."""
    return {RUN_COLOUR: _legible(style(method)["color"])}


def colour_old_runs(client: MlflowClient) -> None:
    """Release 0.1.0 left the colours of its runs to MLflow, which picks them at random."""
    for run in list(search(client, "params.method != ''")):
        if RUN_COLOUR not in run.data.tags:
            colour = run_colour(run.data.params["method"])[RUN_COLOUR]
            client.set_tag(run.info.run_id, RUN_COLOUR, colour)


def chart_colours(methods: list[Method]) -> dict[str, str]:
    """Each curve's colour, by its label: its method's own, unless another is too like it."""
    colours = {m.label: _legible(to_hex(m.style["color"])) for m in methods if "color" in m.style}
    # A method that is trained at each point keeps its colour, and one that is moved gives way.
    for method in sorted(methods, key=lambda method: method.train_at is not None):
        usual = _legible(style(method.name)["color"])
        if method.label not in colours and _room(usual, colours) >= LEAST_DISTANCE:
            colours[method.label] = usual
    for method in methods:
        if method.label not in colours:
            colours[method.label] = max(_spare_colours(), key=lambda spare: _room(spare, colours))
    return colours


def luminance(colour: str) -> float:
    """From 0 for black to 1 for white, as the web's accessibility guidelines define it."""
    return float(_linear(colour) @ [0.2126, 0.7152, 0.0722])


def distance(colour: str, other: str) -> float:
    """How different two colours look."""
    return math.dist(_oklab(colour), _oklab(other))


def _linear(colour: str) -> np.ndarray:
    encoded = np.array(to_rgb(colour))
    return np.where(encoded <= 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4)


@cache
def _oklab(colour: str) -> list[float]:
    return list(_TO_OKLAB @ np.cbrt(_TO_CONES @ _linear(colour)))


def _legible(colour: str) -> str:
    """The same hue, and light enough."""
    hue, lightness, saturation = colorsys.rgb_to_hls(*to_rgb(colour))
    while luminance(colour) < LEAST_LUMINANCE:
        lightness += 0.01
        colour = to_hex(colorsys.hls_to_rgb(hue, lightness, saturation))
    return colour


def _room(colour: str, taken: dict[str, str]) -> float:
    """The distance to the nearest colour that is taken."""
    return min((distance(colour, other) for other in taken.values()), default=1)


@cache
def _spare_colours() -> list[str]:
    """Some hundred that show on both backgrounds."""
    grid = product(np.arange(36) / 36, (0.35, 0.5, 0.65), (0.5, 0.9))
    colours = (to_hex(colorsys.hls_to_rgb(*each)) for each in grid)
    return [colour for colour in colours if LEAST_LUMINANCE <= luminance(colour) <= 0.5]
