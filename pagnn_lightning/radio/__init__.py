"""Antenna arrays, channel models, sounding, and the measures of a decision's quality.

Shapes are written by the names of their axes, such as ``[sample, antenna, user]``. In them, ``...``
stands for any further axes. An axis ``user × stream`` holds all streams of the first user, then
those of the second, and so on. Powers are linear unless their names end in ``_db``.
"""

from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.bit_errors import bit_error_rate
from pagnn_lightning.radio.cell_free import Deployment, SharedPilots, Sites
from pagnn_lightning.radio.constraints import Constraint, PerAntennaPower, PerSitePower, TotalPower
from pagnn_lightning.radio.impairments import Impairments
from pagnn_lightning.radio.measures import (
    sinr,
    squared_cosine,
    squared_error,
    sum_rate,
    user_rates,
    wideband_sum_rate,
)
from pagnn_lightning.radio.objectives import MaxMinRate, Objective, ProportionalFairness, SumRate
from pagnn_lightning.radio.operator import Operator
from pagnn_lightning.radio.path_loss import PathLoss
from pagnn_lightning.radio.soundings import AnalogCombining, DownlinkPilots, Sounding
from pagnn_lightning.radio.streams import mimo_rates, stream_sinr
from pagnn_lightning.radio.surface import Surface, SurfacePatterns

__all__ = [
    "AnalogCombining",
    "AntennaArray",
    "Axis",
    "Band",
    "Constraint",
    "Deployment",
    "DownlinkPilots",
    "Impairments",
    "MaxMinRate",
    "Objective",
    "Operator",
    "PathLoss",
    "PerAntennaPower",
    "PerSitePower",
    "ProportionalFairness",
    "SharedPilots",
    "Sites",
    "Sounding",
    "SumRate",
    "Surface",
    "SurfacePatterns",
    "TotalPower",
    "UniformArray",
    "bit_error_rate",
    "mimo_rates",
    "sinr",
    "squared_cosine",
    "squared_error",
    "stream_sinr",
    "sum_rate",
    "user_rates",
    "wideband_sum_rate",
]
