"""The third stage: all that is decided about an input, as one frozen plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.doppler import choose_doppler
from pagnn_lightning.inference.measure import Statistics, active_bands
from pagnn_lightning.inference.models.loading import Model
from pagnn_lightning.inference.notes import Choice, Notes
from pagnn_lightning.inference.options import Options
from pagnn_lightning.inference.powers import Powers, UnmeasurableNoise, choose_powers
from pagnn_lightning.inference.problem import choose_problem
from pagnn_lightning.inference.read import Source
from pagnn_lightning.inference.view import View
from pagnn_lightning.policies.classical.estimators import ReceivedCovariance
from pagnn_lightning.policies.observation import SpatialPrior
from pagnn_lightning.policies.robust import can_predict
from pagnn_lightning.radio.arrays import UnknownArray
from pagnn_lightning.radio.axes import Axis, fold
from pagnn_lightning.radio.problem import PAPERS_PROBLEM, Problem
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.solvers.measure.band_noise import DelayProfile
from pagnn_lightning.solvers.measure.geometry import fits_array
from pagnn_lightning.solvers.measure.motion import Motion

MIN_PILOT_TONES = 12  # With fewer, the narrowband weights take each by itself.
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
    motion: Motion | None
    prior: SpatialPrior
    problem: Problem
    user_weights: Tensor | None
    device: torch.device | str
    choices: Mapping[str, Choice]
    input_warnings: tuple[str, ...]
    range_warnings: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.input_warnings + self.range_warnings

    def table(self) -> str:
        """A line for each choice."""
        rows = [(name, str(choice), choice.reason) for name, choice in self.choices.items()]
        names, values = (max(len(row[column]) for row in rows) for column in (0, 1))
        return "\n".join(f"{n:{names}}  {v:{values}}  {reason}" for n, v, reason in rows)

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"Warning: {text}" for text in self.warnings)])


def make_plan(
    source: Source, given: Options, models: Sequence[Model], measured: Sequence[Statistics]
) -> Plan:
    """The plan for the first model, or for its narrowband twin if that suits the input better."""
    (model, *twin), (seen, *by_subcarrier) = models, measured
    notes, objection = Notes(warnings=[*source.warnings, *model.lost_steps()]), None
    is_prediction = model.policy.task == "estimation" and given["horizon"] != 0
    if is_prediction and not model.looks_ahead:
        notes.warn(f"{model.name} does not predict, so its last estimate is held.")
    if twin and (objection := _against_wideband(source, given, model, seen)):
        model, seen = twin[0], by_subcarrier[0]
    refuse_unfit(model, seen.view, source, given)
    _note_model(model, seen.view, source, given, notes, objection)

    powers = _powers(source, given, model, seen, notes)
    subsample = seen.subsample.srs / powers.gains(seen.subsample)
    setting = Setting(
        seen.view.array,
        source.users,
        source.subframes,
        uplink_snr_db=powers.snr_db,
        subframe_s=float(given["subframe_s"]),
        horizon=given["horizon"],
        band=source.band,
        is_prediction=is_prediction,
    )
    problem: tuple[Problem, Tensor | None] = PAPERS_PROBLEM, None
    if (snr_db := given["downlink_snr_db"]) is not None:
        problem = choose_problem(model, source, given, notes)
        setting = replace(setting, downlink_snr_db=float(snr_db))
        notes.choose("convention", given["convention"], RECEIVED[given["convention"]])
    motion = None
    if model.looks_ahead and (is_prediction or model.policy.task == "precoding"):
        notes.choose("horizon", setting.horizon, f"subframes of {setting.subframe_s:g} s ahead")
        how = given["max_doppler_hz"], "doppler" in model.policy.uses, source.distinct_users
        setting, motion = choose_doppler(subsample, powers, setting, notes, *how)

    if objection:
        notes.warn(f"The subcarriers {objection}, so each is estimated by itself.")
    if model.is_wideband and model.policy.serves_arrays == "any":
        setting = _with_fitting_array(setting, subsample, powers, notes)
    prior: SpatialPrior = SalehValenzuelaModel()
    if "srs_covariance" in model.policy.uses:
        prior = _covariance(source, seen.view, powers)
    return Plan(
        model,
        given,
        seen.view,
        setting,
        powers,
        motion,
        prior,
        *problem,
        device=source.device,
        choices=MappingProxyType(notes.choices),
        input_warnings=tuple(notes.warnings),
        range_warnings=model.outside_range(setting),
    )


def refuse_unfit(model: Model, view: View, source: Source, given: Options) -> None:
    """Refuse a model that can't do what is asked with this input."""
    policy = model.policy
    if model.is_wideband and not source.band:
        raise InputError(f"{model.name} needs SRS with subcarriers, but this has no such axis.")
    if view.polarizations > 1 and not getattr(policy, "joins_polarizations", True):
        raise InputError(
            f"{model.name} can't precode for two polarisations; use adaptive, wmmse or rzf."
        )
    is_held = given["horizon"] != 0 and not getattr(policy, "predicts", False)
    if given["return_variance"] and ("variance" not in policy.gives or is_held):
        raise InputError(f"{model.name} states no error variance; use `adaptive`.")


def _powers(source: Source, given: Options, model: Model, seen: Statistics, notes: Notes) -> Powers:
    known = source.noise_power, given["snr_db"], given["channel_power"]
    return choose_powers(seen, notes, *known, "noise_power" in model.policy.uses)


def _against_wideband(source: Source, given: Options, model: Model, seen: Statistics) -> str | None:
    """What is wrong with the subcarriers for a wideband model, if anything."""
    try:
        powers = _powers(source, given, model, seen, Notes())
    except UnmeasurableNoise:
        return "seem unrelated or out of order, or are too few"
    bands = active_bands(seen.subsample.srs / powers.gains(seen.subsample))
    if not len(bands):
        return None
    if bands.any(1).sum(1).max() < MIN_PILOT_TONES:
        return f"that are sounded are fewer than {MIN_PILOT_TONES}"
    if model.looks_ahead and not can_predict(*seen.subsample.srs.shape[1:]):
        return "are too many to predict together"
    is_white = DelayProfile.of(bands).is_white(powers.noise_power)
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
        how = "estimated together" if model.is_wideband else f"each is estimated by itself{why}"
        notes.choose("subcarriers", source.band.subcarriers, how)


def _with_fitting_array(setting: Setting, srs: Tensor, powers: Powers, notes: Notes) -> Setting:
    """A model that can do without the array's geometry is spared a wrong one."""
    unit = (powers.channel_power * setting.noise_power) ** -0.5
    if fits_array(active_bands(srs) * unit, setting.array):
        return setting
    notes.choose("array", "unknown", f"the SRS does not fit {setting.array}")
    notes.warn(
        f"The SRS does not fit the array {setting.array}, so that is taken as unknown; check the "
        "order and the calibration of its ports."
    )
    return replace(setting, array=UnknownArray(setting.array.antennas))


def _covariance(source: Source, view: View, powers: Powers) -> ReceivedCovariance:
    """That of the whole input in the plan's units, which takes a pass of its own."""
    chunks = (view.measured(block) for block in source.blocks() if len(block.samples))
    even = (chunk.srs / (powers.gains(chunk) * powers.channel_power**0.5) for chunk in chunks)
    vectors = (fold(srs, [Axis.ANTENNA]).to(source.device) for srs in even)
    return ReceivedCovariance.of(vectors, view.array.antennas)
