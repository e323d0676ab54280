"""Each method's colour and marker, and lines that differ without colour too."""

import colorsys
import zlib
from itertools import cycle
from typing import Any

from matplotlib.colors import to_hex

from pagnn_lightning.studies.definition import Method

# A family shares a hue and a marker.
_FAMILIES = {
    "o": {
        "pagnn": "#d62728",
        "pagnn-spatial": "#ff8c82",
        "pagnn-window": "#ff9500",
        "pagnn-shipped": "#7f0000",
    },
    "h": {"pagnn-complex": "#e0218a", "pagnn-complex-shipped": "#8c0f55"},
    "*": {"pagnn-recorded": "#e8663c", "adaptive-recorded": "#2b6fd6"},
    "D": {
        "adaptive": "#4fa8ff",
        "adaptive-shipped": "#0b3c9d",
        "adaptive-small": "#7b68ee",
        "adaptive-held": "#9ecae1",
        "pipeline": "#00426b",
    },
    "s": {
        "gnn-2d": "#2ca02c",
        "gnn-2d-positions": "#93d36e",
        "vanilla-gnn": "#14652f",
        "vanilla-gnn-positions": "#66c2a5",
        "vanilla-gnn-angular": "#3c8d5a",
    },
    "x": {"gnn-1d2d": "#00b5b5"},  # It often ties with gnn-2d, which a solid marker would hide.
    "^": {
        "transformer": "#9467bd",
        "transformer-angular": "#54278f",
        "transformer-no-pe": "#f08ad2",
    },
    "v": {"cnn-attention": "#c9c21a", "cnn-attention-angular": "#7d7a00", "dual-cnn": "#d6189b"},
    "P": {
        "omp": "#d2a06b",
        "omp-oversampled": "#8c510a",
        "gmm": "#00798c",
        "wiener": "#8c564b",
        "group-wmmse": "#2a9d5c",
    },
    "p": {"threshold": "#c49a6c", "autoregressive": "#00a08c", "block-diagonalization": "#b07a30"},
    "X": {
        "ls": "#c2c2c2",
        "lmmse": "#7f7f7f",
        "sample-lmmse": "#4d4d4d",
        "wmmse-outdated": "#999999",
        "cell-lmmse": "#858585",
        "user-lmmse": "#474747",
        "rzf-outdated": "#9e9e9e",
        "greedy-rzf": "#8f8f8f",
    },
    "_": {
        "wmmse-perfect": "#000000",
        "rzf-perfect": "#556677",
        "robust-perfect": "#101010",
        "genie-rays": "#1a1a1a",
        "genie-clusters": "#667788",
    },
}
BOUND_MARKER = "_"
_DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)), (0, (3, 3))]


def style(method: str) -> dict[str, Any]:
    """A method's colour and marker. Those of a user's own method come from its name alone."""
    narrowband = method.removeprefix("wideband-")
    for marker, colours in _FAMILIES.items():
        if narrowband in colours:
            return {"color": colours[narrowband], "marker": marker}
    number = zlib.crc32(method.encode())
    colour = colorsys.hsv_to_rgb(number % 360 / 360, 0.8, 0.55 + number // 360 % 4 / 10)
    return {"color": to_hex(colour), "marker": "<>ph*d"[number // 1440 % 6]}


def is_bound(method: str) -> bool:
    """Whether it is one of the shipped methods that are genie-aided."""
    return style(method)["marker"] == BOUND_MARKER


def prominence(method: str) -> int:
    """A sort key for where not all methods can be shown: the user's own, then PA-GNN, and so on."""
    shipped = [name for colours in _FAMILIES.values() for name in colours]
    narrowband = method.removeprefix("wideband-")
    return shipped.index(narrowband) if narrowband in shipped else -1


def look_of(method: Method) -> dict[str, Any]:
    return style(method.name) | dict(method.style)


def lines_of(methods: list[Method], in_grey: bool) -> dict[str, dict[str, Any]]:
    """Each method's line, by its label. In grey, no two have the same marker and dashes."""
    moved = {method.name: cycle(["--", "-.", ":"]) for method in methods}
    looks = {method.label: look_of(method) for method in methods}
    taken = [(look["marker"], look["linestyle"]) for look in looks.values() if "linestyle" in look]
    for method in (method for method in methods if "linestyle" not in method.style):
        look = looks[method.label]
        usual = ":" if look["marker"] == BOUND_MARKER else "-"
        usual = usual if method.train_at is None else next(moved[method.name])
        markers = [look["marker"], *"os^vDPXph*<>d"] if in_grey else [look["marker"]]
        options = [(marker, dashes) for marker in markers for dashes in (usual, *_DASHES)]
        look["marker"], look["linestyle"] = next((o for o in options if o not in taken), options[0])
        taken += [(look["marker"], look["linestyle"])] * in_grey
    return looks
