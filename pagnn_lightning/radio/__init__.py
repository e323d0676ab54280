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
from pagnn_lightning.radio.constraints import Constraint, PerAntennaPower, TotalPower
from pagnn_lightning.radio.measures import (
    sinr,
    squared_cosine,
    squared_error,
    sum_rate,
    user_rates,
    wideband_sum_rate,
)
from pagnn_lightning.radio.objectives import MaxMinRate, Objective, ProportionalFairness, SumRate

__all__ = [
    "AntennaArray",
    "Axis",
    "Band",
    "Constraint",
    "DualPolarizedArray",
    "IrregularArray",
    "MaxMinRate",
    "Objective",
    "PerAntennaPower",
    "ProportionalFairness",
    "SumRate",
    "TotalPower",
    "UniformArray",
    "UnknownArray",
    "sinr",
    "squared_cosine",
    "squared_error",
    "sum_rate",
    "user_rates",
    "wideband_sum_rate",
]
