"""Colours for MLflow's charts, which have no dashes or markers, and may have a dark background."""

from matplotlib.colors import to_hex

from pagnn_lightning.runs.record.colours import (
    legible,
    style,
)
from pagnn_lightning.studies.definition.study import Method
from pagnn_lightning.studies.reports.palette import distance_to_nearest, spare_colour

LEAST_DISTANCE = 0.07  # In Oklab, where the eye just tells two colours apart at about 0.02.


def chart_colours(methods: list[Method]) -> dict[str, str]:
    """Each curve's colour, by its label: its method's own, unless another is too like it."""
    colours = {}
    for method in methods:
        if "color" in method.style:
            colours[method.label] = legible(to_hex(method.style["color"]))
    # Methods without train_at have the first claim on their usual colour.
    for method in sorted(methods, key=lambda method: method.train_at is not None):
        usual = legible(style(method.name)["color"])
        is_distinct = distance_to_nearest(usual, colours.values()) >= LEAST_DISTANCE
        if method.label not in colours and is_distinct:
            colours[method.label] = usual
    for method in methods:
        if method.label not in colours:
            colours[method.label] = spare_colour(colours.values())
    return colours
