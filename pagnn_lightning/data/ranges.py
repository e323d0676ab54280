"""Training over a range of settings, drawn anew for each batch."""

import dataclasses
import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pagnn_lightning.data.setting import Setting
from pagnn_lightning.data.sources import ChannelSource
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.radio.arrays import UniformArray, require_uniform
from pagnn_lightning.radio.setting import FLAG_NAMES

_LOG_UNIFORM = ("antennas", "users")


@dataclass(frozen=True)
class Ranges:
    """``[low, high]`` for each quantity to vary in training, both ends included.

    Antennas and users are log-uniform and the rest uniform. Validation and testing keep the
    data module's own values.

    Args:
        antennas: N. A UPA gets a random shape with about that many.
        users: K.
        subframes: L_SRS.
        uplink_snr_db: Uplink SNR.
        downlink_snr_db: Downlink SNR.
        downlink_subframe: Which downlink subframe is precoded.
        speed_kmh: The users' speed.
        clusters: The source's ``clusters``.
    """

    antennas: tuple[int, int] | None = None
    users: tuple[int, int] | None = None
    subframes: tuple[int, int] | None = None
    uplink_snr_db: tuple[float, float] | None = None
    downlink_snr_db: tuple[float, float] | None = None
    downlink_subframe: tuple[int, int] | None = None
    speed_kmh: tuple[float, float] | None = None
    clusters: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in self.given().items():
            check_range(f"The start of the {name} range", low, 1 if _is_count(name) else -math.inf)
            check_range(f"The end of the {name} range", high, low)

    def given(self) -> dict[str, tuple[Any, Any]]:
        """The ranges that are set."""
        spans = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: span for name, span in spans.items() if span is not None}

    def varies_size(self) -> bool:
        """Whether batches differ in shape."""
        return bool(self.antennas or self.users or self.subframes)

    def draw(
        self, random: np.random.Generator, setting: Setting, source: ChannelSource
    ) -> tuple[Setting, ChannelSource]:
        """One batch's setting and source."""
        values = {name: _draw(random, name, *span) for name, span in self.given().items()}
        return _apply(values, setting, source, random.uniform(0.25, 0.65))

    def extremes(
        self, setting: Setting, source: ChannelSource
    ) -> list[tuple[Setting, ChannelSource]]:
        """The setting and source with every range at its start, then at its end."""
        return [
            _apply({name: span[end] for name, span in self.given().items()}, setting, source, 0.5)
            for end in (0, 1)
        ]


def _is_count(name: str) -> bool:
    return not name.endswith(("_db", "_kmh"))


def _draw(random: np.random.Generator, name: str, low: Any, high: Any) -> float:
    if name in _LOG_UNIFORM:
        return min(high, int(low * ((high + 1) / low) ** random.random()))
    return int(random.integers(low, high + 1)) if _is_count(name) else random.uniform(low, high)


def _apply(
    values: dict[str, Any], setting: Setting, source: Any, row_exponent: float
) -> tuple[Setting, ChannelSource]:
    """Put drawn values in place. A UPA of N antennas gets about N^row_exponent rows."""
    if "downlink_subframe" in values and not setting.horizon:
        raise InputError("Estimation has no downlink, so downlink_subframe can't have a range.")
    if clusters := values.pop("clusters", None):
        if not (dataclasses.is_dataclass(source) and hasattr(source, "clusters")):
            raise InputError(f"{type(source).__name__} has no clusters to draw from a range.")
        source = dataclasses.replace(source, clusters=clusters)  # type: ignore[type-var]
    if antennas := values.pop("antennas", None):
        array = require_uniform(setting.array, "A range of antennas")
        rows = 1 if array.is_level else max(2, round(antennas**row_exponent))
        columns = max(1, round(antennas / rows))
        values["array"] = UniformArray(columns, rows, array.spacing_wavelengths)
    fields_of = {flag: field for field, flag in FLAG_NAMES.items()}
    values = {fields_of.get(name, name): value for name, value in values.items()}
    return dataclasses.replace(setting, **values), source
