"""The third stage: all that is decided about an input, as one frozen plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.classical.estimators import ReceivedCovariance
from pagnn_lightning.policies.observation import SpatialPrior
from pagnn_lightning.policies.predictor import can_predict
from pagnn_lightning.radio.arrays import UnknownArray
from pagnn_lightning.radio.axes import Axis, fold
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM, Problem
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver.hardware import TESTED_ENTRIES, Hardware
from pagnn_lightning.receiver.measure import Statistics, active_bands
from pagnn_lightning.receiver.notes import Choice, Notes
from pagnn_lightning.receiver.options import Options
from pagnn_lightning.receiver.powers import Powers, UnmeasurableNoise, choose_powers
from pagnn_lightning.receiver.predictor import choose_predictor
from pagnn_lightning.receiver.problem import antennas_and_streams, choose_problem, user_table
from pagnn_lightning.receiver.read import Chunk, Source
from pagnn_lightning.receiver.statistics.band_noise import DelayProfile
from pagnn_lightning.receiver.statistics.geometry import fits_array
from pagnn_lightning.receiver.timing import (
    Timing,
    has_hops,
)
from pagnn_lightning.receiver.view import View

MIN_PILOT_TONES = 12  # With fewer, the narrowband weights take each by itself.
MIN_TESTED = 8  # Vectors that show whether the subcarriers belong together.
CHECKED = {
    True: "impairments are taken out, and estimates and predictions are checked on the SRS",
    False: "only the phase steps that all users have are taken out",
}
RECEIVED = {
    "hermitian": "user k receives hₖᴴv; if yours receive y = Hx, give transpose",
    "transpose": "user k receives hₖᵀv, as in y = Hx; for hₖᴴv, give hermitian",
}


@dataclass(frozen=True)
class Plan:
    """What will be done with an input. Print it to see what was measured and chosen, and why.

    Attributes:
        choices: Each one's ``value`` and ``reason``, by the name of its option if it has one.
        warnings: Those that running it will give.
    """

    model: Model
    given: Options
    view: View
    setting: Setting
    powers: Powers
    hardware: Hardware
    timing: Timing
    horizons: tuple[float, ...]
    is_checked: bool
    prior: SpatialPrior
    problem: Problem
    user_tables: Mapping[str, Tensor | None]
    device: torch.device | str
    choices: Mapping[str, Choice]
    input_warnings: tuple[str, ...]
    range_warnings: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.input_warnings + self.range_warnings

    @property
    def fills_soundings(self) -> bool:
        """Whether a predictor stands in for an estimator, to fill in what was not sounded."""
        return getattr(self.model.policy, "predicts", False) and not self.horizons

    def of_users(self, samples: np.ndarray) -> dict[str, Any]:
        """What is given for each user of these samples."""
        return {k: v if v is None else v[samples % len(v)] for k, v in self.user_tables.items()}

    def table(self) -> str:
        """A line for each choice."""
        rows = [(name, str(choice), choice.reason) for name, choice in self.choices.items()]
        names, values = (max(len(row[column]) for row in rows) for column in (0, 1))
        return "\n".join(f"{n:{names}}  {v:{values}}  {reason}" for n, v, reason in rows)

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"Warning: {text}" for text in self.warnings)])


@dataclass(frozen=True)
class Measured:
    """What the input shows, once the faults of its receiver are out.

    Attributes:
        views: Its statistics in the view of each candidate model.
        subsample: Some samples with all their ports and subcarriers.
        hardware: Those faults, with ``notes`` on them.
    """

    views: Sequence[Statistics]
    subsample: Chunk
    hardware: Hardware
    notes: Notes


def make_plan(source: Source, given: Options, models: Sequence[Model], measured: Measured) -> Plan:
    """The plan for the first model, or for weights of its name that suit the input better."""
    (model, *twin), (seen, *by_subcarrier) = models, measured.views
    notes, objection = Notes(warnings=[*source.warnings, *model.lost_steps()]), None
    is_prediction = model.policy.task == "estimation" and source.horizons != (0,)
    if is_prediction and not model.looks_ahead:
        notes.warn(f"{model.name} does not predict, so its last estimate is held.")
    if twin:
        objection = _against_wideband(source, given, model, seen, has_hops(measured.subsample.srs))
    if objection:
        model, seen = twin[0], by_subcarrier[0]
    refuse_unfit(model, seen.view, source, given)
    _note_model(model, seen.view, source, given, notes, objection)
    notes.add(measured.notes)

    powers = _powers(source, given, model, seen, notes)
    user_antennas, streams = antennas_and_streams(source, given)
    setting = Setting(
        seen.view.array,
        source.users // user_antennas,
        source.subframes,
        uplink_snr_db=powers.snr_db,
        subframe_s=float(given["subframe_s"]),
        horizon=max(source.horizons),
        band=source.band,
        is_prediction=is_prediction,
        user_antennas=user_antennas,
        streams=streams,
    )
    problem, tables = (
        DEFAULT_PROBLEM,
        {"user_weights": user_table(source, "user_weights", user_antennas)},
    )
    if (snrs_db := user_table(source, "downlink_snr_db", user_antennas)) is not None:
        problem = choose_problem(model, source, given, notes)
        for snr_db in (*snrs_db.aminmax(), snrs_db.median()):  # The setting checks the range.
            setting = replace(setting, downlink_snr_db=float(snr_db))
        if source.tables["downlink_snr_db"].ndim:
            tables["user_downlink_snr"] = 10 ** (snrs_db / 10)
            if "user_downlink_snr" not in model.policy.uses:
                notes.warn(
                    f"{model.name} takes one downlink SNR for all users, so it has the median."
                )
        notes.choose("convention", given["convention"], RECEIVED[given["convention"]])
    horizons = source.horizons if is_prediction or model.policy.task == "precoding" else ()
    is_checked = model.is_checked(given["check"])
    model, setting, timing, tables["user_doppler"] = choose_predictor(
        source, given, model, seen.view, measured.subsample, powers, setting, notes
    )

    if objection:
        notes.warn(f"The subcarriers {objection}, so each is estimated by itself.")
    if source.band and model.policy.is_wideband and model.policy.serves_arrays == "any":
        setting = _with_fitting_array(setting, seen.subsample, powers, notes)
    prior: SpatialPrior = SalehValenzuelaModel()
    if "srs_covariance" in model.policy.uses:
        prior = _covariance(source, seen.view, powers, measured.hardware)
    how = "by default" if given["check"] is None else "given"
    notes.choose("check", "on" if is_checked else "off", f"{how}; {CHECKED[is_checked]}")
    return Plan(
        model,
        given,
        seen.view,
        setting,
        powers,
        measured.hardware,
        timing,
        horizons,
        is_checked,
        prior,
        problem,
        MappingProxyType(tables),
        device=source.device,
        choices=MappingProxyType(notes.choices),
        input_warnings=tuple(notes.warnings),
        range_warnings=model.outside_range(setting),
    )


def refuse_unfit(model: Model, view: View, source: Source, given: Options) -> None:
    """Refuse a model that can't do what is asked with this input."""
    policy = model.policy
    if model.policy.is_wideband and not (source.band or policy.takes_narrowband):
        raise InputError(f"{model.name} needs SRS with subcarriers, but this has no such axis.")
    if view.polarizations > 1 and not getattr(policy, "joins_polarizations", True):
        raise InputError(
            f"{model.name} can't precode for two polarisations; use adaptive, wmmse or rzf."
        )
    if policy.task == "precoding" and len(source.horizons) > 1:
        raise InputError("A precoder is for one horizon; only a prediction may have several.")
    is_held = source.horizons != (0,) and not getattr(policy, "predicts", False)
    if given["return_variance"] and ("variance" not in policy.gives or is_held):
        raise InputError(f"{model.name} states no error variance; use `adaptive`.")


def _powers(source: Source, given: Options, model: Model, seen: Statistics, notes: Notes) -> Powers:
    known = source.noise_power, given["snr_db"], given["channel_power"]
    return choose_powers(seen, notes, *known, "noise_power" in model.policy.uses)


def _against_wideband(
    source: Source, given: Options, model: Model, seen: Statistics, hops: bool
) -> str | None:
    """What is wrong with the subcarriers for a wideband model, if anything."""
    try:
        powers = _powers(source, given, model, seen, Notes())
    except UnmeasurableNoise:
        return "seem unrelated or out of order, or are too few"
    bands = active_bands(seen.subsample.srs / powers.gains(seen.subsample))
    if not len(bands) or hops:
        return None
    if bands.any(1).sum(1).max() < MIN_PILOT_TONES:
        return f"that are sounded are fewer than {MIN_PILOT_TONES}"
    if model.looks_ahead and not can_predict(*seen.subsample.srs.shape[1:]):
        return "are too many to predict together"
    step = max(1, len(bands) // max(MIN_TESTED, TESTED_ENTRIES // 2 // bands[0].numel()))
    is_white = DelayProfile.of(bands[::step]).is_white(powers.noise_power)
    return "seem unrelated or out of order" if is_white else None


def _note_model(
    model: Model, view: View, source: Source, given: Options, notes: Notes, objection: str | None
) -> None:
    origin = f"the weights {model.saved.path.name}" if model.saved else model.policy.method
    notes.choose("model", model.name, origin)
    is_given = source.array is not None
    notes.choose("array", view.array, "given" if is_given else "the model's own, or else a ULA")
    if view.polarizations > 1:
        notes.choose("polarizations", view.polarizations, "each is estimated by itself")
    if source.band:
        why = f", since the subcarriers {objection}" if objection else ""
        how = (
            "estimated together"
            if model.policy.is_wideband
            else f"each is estimated by itself{why}"
        )
        notes.choose("subcarriers", source.band.subcarriers, how)


def _with_fitting_array(
    setting: Setting, subsample: Chunk, powers: Powers, notes: Notes
) -> Setting:
    """A model that can do without the array's geometry is spared a wrong one."""
    unit = (powers.channel_power * setting.noise_power) ** -0.5
    if fits_array(active_bands(subsample.srs / powers.gains(subsample)) * unit, setting.array):
        return setting
    notes.choose("array", "unknown", f"the SRS does not fit {setting.array}")
    notes.warn(
        f"The SRS does not fit the array {setting.array}, so that is taken as unknown; check the "
        "order and the calibration of its ports."
    )
    return replace(setting, array=UnknownArray(setting.array.antennas))


def _covariance(
    source: Source, view: View, powers: Powers, hardware: Hardware
) -> ReceivedCovariance:
    """That of the whole input in the plan's units, which takes a pass of its own."""
    blocks = (hardware.removed_from(block) for block in source.blocks() if len(block.samples))
    chunks = map(view.measured, blocks)
    even = (chunk.srs / (powers.gains(chunk) * powers.channel_power**0.5) for chunk in chunks)
    vectors = (fold(srs, [Axis.ANTENNA]).to(source.device) for srs in even)
    return ReceivedCovariance.of(vectors, view.array.antennas)
