"""Antenna arrays, channel models, sounding, and the measures of a decision's quality."""

from pagnn_lightning.radio.arrays import AntennaArray, IrregularArray, UniformArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import squared_error, sum_rate

__all__ = ["AntennaArray", "Axis", "IrregularArray", "UniformArray", "squared_error", "sum_rate"]
