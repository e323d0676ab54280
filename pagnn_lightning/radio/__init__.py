"""Antenna arrays, channel models, sounding, and the measures of a decision's quality."""

from pagnn_lightning.radio.arrays import (
    AntennaArray,
    DualPolarizedArray,
    IrregularArray,
    UniformArray,
    UnknownArray,
)
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.measures import (
    squared_cosine,
    squared_error,
    sum_rate,
    wideband_sum_rate,
)

__all__ = [
    "AntennaArray",
    "Axis",
    "Band",
    "DualPolarizedArray",
    "IrregularArray",
    "UniformArray",
    "UnknownArray",
    "squared_cosine",
    "squared_error",
    "sum_rate",
    "wideband_sum_rate",
]
