"""Each method's colour and marker, and lines that differ without colour too."""

from itertools import cycle
from typing import Any

from pagnn_lightning.runs.record.colours import style
from pagnn_lightning.studies.definition.study import Method
from pagnn_lightning.tasks.presentation import BOUND_MARKER, METHOD_FAMILIES, family_name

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
