"""The lines of a study's figures, which differ without colour too."""

from itertools import cycle, product
from typing import Any

from matplotlib.colors import to_hex

from pagnn_lightning.runs.record.colours import style
from pagnn_lightning.studies.definition.study import Method
from pagnn_lightning.studies.reports.palette import distance_to_nearest, spare_colour
from pagnn_lightning.tasks.presentation import BOUND_MARKER, METHOD_FAMILIES, family_name

_LEAST_DISTANCE = 0.12  # In Oklab. Thin lines need more than areas do to look different.
_TRAIN_AT_DASHES = ["--", "-.", ":"]  # For the curves of one method with different train_at.
_SPARE_MARKERS = "os^vDPXph*<>d"
_DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)), (0, (3, 3))]


def is_bound(method: str) -> bool:
    """Whether it is one of the shipped methods that are genie-aided."""
    return style(method)["marker"] == BOUND_MARKER


def prominence(method: str) -> int:
    """A sort key for where not all methods can be shown: the user's own, then PA-GNN, and so on."""
    shipped = [name for colours in METHOD_FAMILIES.values() for name in colours]
    name = family_name(method)
    return shipped.index(name) if name in shipped else -1


def look_of(method: Method) -> dict[str, Any]:
    """Its colour and marker, as arguments of Matplotlib's ``plot``."""
    return style(method.name) | dict(method.style)


def lines_of(methods: list[Method], in_grey: bool) -> dict[str, dict[str, Any]]:
    """Each method's line, by its label. In grey, no two have the same marker and dashes."""
    train_at_dashes = {method.name: cycle(_TRAIN_AT_DASHES) for method in methods}
    looks = {method.label: look_of(method) for method in methods}
    _part_own_colours(methods, looks)
    taken = [(look["marker"], look["linestyle"]) for look in looks.values() if "linestyle" in look]
    for method in methods:
        if "linestyle" in method.style:
            continue
        look = looks[method.label]
        if method.train_at is not None:
            usual_dashes = next(train_at_dashes[method.name])
        else:
            usual_dashes = ":" if look["marker"] == BOUND_MARKER else "-"
        markers = [look["marker"], *_SPARE_MARKERS] if in_grey else [look["marker"]]
        options = list(product(markers, [usual_dashes, *_DASHES]))
        chosen = next((option for option in options if option not in taken), options[0])
        look["marker"], look["linestyle"] = chosen
        if in_grey:
            taken.append(chosen)
    return looks


def _part_own_colours(methods: list[Method], looks: dict[str, dict[str, Any]]) -> None:
    """A user's method has its colour from its name, so it may happen to look like another."""
    unchosen = [m for m in methods if prominence(m.name) < 0 and "color" not in m.style]
    taken = [to_hex(looks[m.label]["color"]) for m in methods if m not in unchosen]
    colours: dict[str, str] = {}  # By name, since a method keeps its colour at any train_at.
    for method in unchosen:
        if method.name not in colours:
            colour = looks[method.label]["color"]
            if distance_to_nearest(colour, taken) < _LEAST_DISTANCE:
                colour = spare_colour(taken)
            colours[method.name] = colour
            taken.append(colour)
        looks[method.label]["color"] = colours[method.name]
