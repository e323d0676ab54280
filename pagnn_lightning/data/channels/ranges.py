"""Training over a range of settings, drawn anew for each batch."""

import dataclasses
import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pagnn_lightning.configurable import plain_numbers
from pagnn_lightning.data.channels.sources import ChannelSource
from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.radio.arrays import AntennaArray, DualPolarizedArray, require_uniform
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.setting import FLAG_NAMES, Setting

_LOG_UNIFORM = ("antennas", "users", "rows", "subcarriers", "comb", "subframe_s")
_OF_THE_BAND = ("subcarriers", "comb", "missed_share", "hops")
MAX_SAMPLE_OVER_BATCH = 4  # One sample has at most so many times the entries of a usual batch.
HOPPING_SHARE = 0.25  # The chance that a batch hops, if `hops` has a range.
MISSING_SHARE = 0.5  # The chance that a batch misses subcarriers, if `missed_share` has a range.
ROW_EXPONENTS = (0.25, 0.65)  # A UPA of N antennas has N^x rows, with x uniform in this range.


@dataclass(frozen=True)
class Ranges:
    """The range ``(low, high)`` of each quantity that is drawn anew for each training batch.

    Give it to a data module as ``train_ranges``. Both ends are included. Antennas, users, rows,
    subcarriers, combs and durations are log-uniform, and on a wideband link the subframes too. The
    rest are uniform. Validation and testing keep the data module's values.

    Args:
        antennas: The number of antennas. A UPA gets a random shape with about that many.
        users: The number of users.
        subframes: The number of sounded subframes.
        uplink_snr_db: The SNR of one SRS repetition.
        downlink_snr_db: The transmit power over a user's noise power.
        downlink_subframe: Which later subframe is precoded or predicted.
        speed_kmh: The users' speed.
        clusters: The source's ``clusters``.
        rows: The rows of a panel, up to as many as it has columns. One row is a ULA.
        polarizations: The number of polarisations, 1 or 2.
        subcarriers: The number of subcarriers. It is lowered where one sample would otherwise have
            more than four times the entries of a usual batch.
        comb: The distance between a user's sounded subcarriers. It is lowered until each user
            sounds at least as many as the range of ``subcarriers`` starts at.
        missed_share: The largest share of the subcarriers that nobody sounds, in a random half of
            the batches. They lie at the band's ends, in a gap or at random.
        subframe_s: The time from one sounding to the next.
        hops: The parts of the band that users hop over, in a random quarter of the batches whose
            frame is long enough to sound each part twice.
        batch_size: Bounds on the samples in a batch, whose count otherwise follows their size.
    """

    antennas: tuple[int, int] | None = None
    users: tuple[int, int] | None = None
    subframes: tuple[int, int] | None = None
    uplink_snr_db: tuple[float, float] | None = None
    downlink_snr_db: tuple[float, float] | None = None
    downlink_subframe: tuple[int, int] | None = None
    speed_kmh: tuple[float, float] | None = None
    clusters: tuple[int, int] | None = None
    rows: tuple[int, int] | None = None
    polarizations: tuple[int, int] | None = None
    subcarriers: tuple[int, int] | None = None
    comb: tuple[int, int] | None = None
    missed_share: tuple[float, float] | None = None
    subframe_s: tuple[float, float] | None = None
    hops: tuple[int, int] | None = None
    batch_size: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        for name, span in self.given().items():
            object.__setattr__(self, name, plain_numbers(span, arrays=True))
        for name, (low, high) in self.given().items():
            check_range(f"The start of the {name} range", low, 1 if _is_count(name) else -math.inf)
            check_range(f"The end of the {name} range", high, low)
        if self.polarizations:
            check_range("The most polarizations", self.polarizations[1], 1, 2)
        if self.batch_size and not self.varies_size():
            raise InputError("A range of batch_size needs a range of some size of the samples.")
        for share in self.missed_share or ():
            check_range("missed_share", share, 0, 0.9)

    def given(self) -> dict[str, tuple[Any, Any]]:
        """The ranges that are set.

        :meta private:
        """
        spans = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: span for name, span in spans.items() if span is not None}

    def varies_size(self) -> bool:
        """Whether batches differ in shape.

        :meta private:
        """
        return any((self.antennas, self.users, self.subframes, self.subcarriers))

    def samples(self, entries: int, setting: Setting) -> int:
        """How many samples of the setting make a batch of about that many entries.

        :meta private:
        """
        least, most = self.batch_size or (1, entries)
        return max(least, min(most, entries // setting.entries))

    def draw(
        self, random: np.random.Generator, setting: Setting, source: ChannelSource, entries: int = 0
    ) -> tuple[Setting, ChannelSource]:
        """The setting and the source of one batch, of about that many entries if given.

        :meta private:
        """
        log_uniform = (*_LOG_UNIFORM, "subframes") if setting.band else _LOG_UNIFORM
        values: dict[str, Any] = {}
        for name, (low, high) in self.given().items():
            values[name] = _draw(random, name, low, high, name in log_uniform)
        of_band = _pop_all(values, _OF_THE_BAND)
        setting, source = _apply(values, setting, source, random.uniform(*ROW_EXPONENTS))
        if setting.band:
            setting = dataclasses.replace(
                setting, band=self._band(random, of_band, setting, entries)
            )
        return setting, source

    def _band(
        self, random: np.random.Generator, drawn: dict[str, Any], setting: Setting, entries: int
    ) -> Band:
        """The band of one batch, with the drawn values cut down to what fits together."""
        band = setting.effective_band
        subcarriers, least = band.subcarriers, 1
        if self.subcarriers is not None:
            subcarriers, least = drawn["subcarriers"], self.subcarriers[0]
            if entries:
                most = MAX_SAMPLE_OVER_BATCH * entries * band.subcarriers // setting.entries
                subcarriers = max(least, min(subcarriers, most))
        comb = min(drawn.get("comb", band.comb), subcarriers // least)
        has_gaps = random.random() < MISSING_SHARE
        missed = _missed(random, subcarriers, comb, drawn.get("missed_share", 0) if has_gaps else 0)

        hops = band.hops
        if "hops" in drawn:
            wants_to_hop = random.random() <= HOPPING_SHARE
            # Each part is to be sounded twice, on at least two pilot tones.
            can_hop = 2 * drawn["hops"] <= min(setting.subframes, subcarriers // comb // 2)
            hops = drawn["hops"] if wants_to_hop and can_hop else 1
        if hops > 1:
            subcarriers = math.ceil(subcarriers / (hops * comb)) * hops * comb
            missed = ()
        return dataclasses.replace(
            band, subcarriers=subcarriers, comb=comb, missed_subcarriers=missed, hops=hops
        )

    def extremes(
        self, setting: Setting, source: ChannelSource
    ) -> list[tuple[Setting, ChannelSource]]:
        """The setting and source with every range at its start, then at its end.

        :meta private:
        """
        starts = {name: low for name, (low, _) in self.given().items()}
        ends = {name: high for name, (_, high) in self.given().items()}
        return [_apply(values, setting, source, row_exponent=0.5) for values in (starts, ends)]


def _is_count(name: str) -> bool:
    return not name.endswith(("_db", "_kmh", "_share", "_s"))


def _draw(random: np.random.Generator, name: str, low: Any, high: Any, is_log: bool) -> float:
    """One value from ``low`` to ``high``, uniform or log-uniform. A count is a whole number."""
    if is_log and not _is_count(name):
        return low * (high / low) ** random.random()
    if is_log:
        return min(high, int(low * ((high + 1) / low) ** random.random()))
    return int(random.integers(low, high + 1)) if _is_count(name) else random.uniform(low, high)


def _missed(random: np.random.Generator, count: int, comb: int, share: float) -> tuple[int, ...]:
    """The numbers of up to ``share`` of ``count`` subcarriers, which nobody sounds.

    They come in whole runs of ``comb`` subcarriers, so that every user loses as many.
    """
    runs = count // comb
    lost = int(share * runs * random.random() ** 2)  # Mostly few.
    kind = ("scattered", "ends", "gap")[random.integers(3)]
    if kind == "scattered":
        numbers = random.permutation(runs)[:lost]
    elif kind == "ends":  # One stretch that wraps from the band's top to its bottom.
        numbers = (np.arange(lost) - random.integers(lost + 1)) % runs
    else:
        numbers = (np.arange(lost) + random.integers(runs)) % runs
    return tuple((comb * numbers[:, None] + np.arange(comb)).ravel().tolist())


def _panel(array: AntennaArray, values: dict[str, Any], row_exponent: float) -> AntennaArray:
    """An array of about the drawn size. A UPA of N antennas gets about N^row_exponent rows."""
    panel = require_uniform(array.panel, "A range of antennas")
    polarizations = values.get("polarizations", array.polarizations)
    antennas = max(1, values.get("antennas", array.antennas) // polarizations)
    rows = 1 if panel.is_level else max(2, round(antennas**row_exponent))
    if "rows" in values:
        rows = min(values["rows"], math.isqrt(antennas))
    panel = dataclasses.replace(panel, columns=max(1, round(antennas / rows)), rows=rows)
    return DualPolarizedArray(panel) if polarizations == 2 else panel


def _apply(
    values: dict[str, Any], setting: Setting, source: Any, row_exponent: float
) -> tuple[Setting, ChannelSource]:
    """The setting and the source with these drawn values. It removes some from ``values``."""
    values.pop("batch_size", None)
    if "downlink_subframe" in values and not setting.horizon:
        raise InputError(
            "Without --data.horizon, estimation has no downlink_subframe to range over."
        )
    clusters = values.pop("clusters", None)
    if clusters:
        if not (dataclasses.is_dataclass(source) and hasattr(source, "clusters")):
            raise InputError(f"{type(source).__name__} has no clusters to draw from a range.")
        source = dataclasses.replace(source, clusters=clusters)  # type: ignore[type-var]
    shape = _pop_all(values, ("antennas", "rows", "polarizations"))
    if shape:
        values["array"] = _panel(setting.array, shape, row_exponent)
    of_band = _pop_all(values, _OF_THE_BAND)
    if of_band:
        if not setting.band:
            raise InputError(f"A range of {next(iter(of_band))} needs --data.subcarriers.")
        subcarriers = of_band.get("subcarriers", setting.subcarriers)
        values["band"] = dataclasses.replace(setting.band, subcarriers=subcarriers)
    fields_of = {flag: field for field, flag in FLAG_NAMES.items()}
    values = {fields_of.get(name, name): value for name, value in values.items()}
    return dataclasses.replace(setting, **values), source


def _pop_all(values: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Remove from ``values`` those of the names that it has, and return them."""
    return {name: values.pop(name) for name in names if name in values}
