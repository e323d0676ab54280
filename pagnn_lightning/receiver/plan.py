"""All that is decided about an input, as one frozen plan."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.checkpoints.loading import Model, narrowband_twin
from pagnn_lightning.errors import InputError, check_positive, check_range
from pagnn_lightning.policies.classical.estimators import ReceivedCovariance
from pagnn_lightning.policies.observation import SpatialPrior
from pagnn_lightning.policies.predictor import MAX_COVARIANCE_ENTRIES, Predictor, can_predict
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.radio.arrays import AntennaArray, UnknownArray
from pagnn_lightning.radio.axes import Axis, fold, ports_to_users
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.downlink import Downlink, antennas_and_streams, user_table
from pagnn_lightning.receiver.findings import Findings
from pagnn_lightning.receiver.inspection import Inquiry, inspect
from pagnn_lightning.receiver.measure import Survey
from pagnn_lightning.receiver.notes import Choice, Notes
from pagnn_lightning.receiver.options import Options
from pagnn_lightning.receiver.powers import Stated
from pagnn_lightning.receiver.predictor import choose_predictor, warn_of_aliasing, with_own_spectra
from pagnn_lightning.receiver.read import Chunk, Source
from pagnn_lightning.receiver.timing import Lookahead, Timing
from pagnn_lightning.receiver.view import View

CHECKED = {
    True: "impairments are taken out, and estimates and predictions are checked on the SRS",
    False: "only a frequency offset and jumps of the phase are taken out",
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
    findings: Findings
    horizons: tuple[float, ...]
    prior: SpatialPrior
    downlink: Downlink | None
    user_doppler: Tensor | None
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
    source: Source, given: Options, model: Model, array: AntennaArray, survey: Survey
) -> Plan:
    """The plan for this model, or for weights of its name that suit the input better."""
    notes = Notes(warnings=[*source.warnings, *model.lost_steps()])
    is_prediction = model.policy.task == "estimation" and source.horizons != (0,)
    horizons = source.horizons if is_prediction or model.policy.task == "precoding" else ()
    if is_prediction and not model.looks_ahead:
        notes.warn(f"{model.name} does not predict, so its last estimate is held.")
    user_antennas, streams = antennas_and_streams(source, given)
    shifts_hz = user_table(source, "max_doppler_hz", user_antennas)
    inquiry = _inquiry(source, given, model, View.of(model, array, source), horizons, shifts_hz)
    inspection_notes = Notes()  # They are listed after the model, which depends on them.
    findings = inspect(survey, inquiry, inspection_notes)

    twins = narrowband_twin(model, array)
    objection = _against_wideband(model, findings, survey.subsample.srs) if twins else None
    if objection:
        (model,) = twins
        refuse_unfit(model, View.of(model, array, source), source, given)
    view = View.of(model, array, source)
    _note_model(model, view, source, notes, objection)
    notes.add(inspection_notes)
    if objection:
        notes.warn(f"The subcarriers {objection}, so each is estimated by itself.")

    setting = Setting(
        view.array,
        source.users // user_antennas,
        source.subframes,
        uplink_snr_db=findings.powers.snr_db,
        subframe_s=float(given["subframe_s"]),
        horizon=max(source.horizons),
        band=source.band,
        is_prediction=is_prediction,
        user_antennas=user_antennas,
        streams=streams,
    )
    downlink = None
    if model.policy.task == "precoding":
        downlink = _downlink(model, source, given, notes)
        setting = replace(setting, downlink_snr_db=downlink.snr_db)
    model, setting, user_doppler = _in_time(model, setting, given, findings, shifts_hz, notes)
    if not findings.fits_array and model.policy.is_wideband and model.policy.serves_arrays == "any":
        setting = _with_unknown_array(setting, notes)
    prior: SpatialPrior = SalehValenzuelaModel()
    if "srs_covariance" in model.policy.uses:
        prior = _covariance(source, view, findings)
    how = "by default" if given["check"] is None else "given"
    state = "on" if findings.is_checked else "off"
    notes.choose("check", state, f"{how}; {CHECKED[findings.is_checked]}")
    return Plan(
        model,
        given,
        view,
        setting,
        findings,
        horizons,
        prior,
        downlink,
        user_doppler,
        device=source.device,
        choices=MappingProxyType(notes.choices),
        input_warnings=tuple(notes.warnings),
        range_warnings=model.outside_range(setting, _known_conditions(model, setting, findings)),
    )


def refuse_unfit(model: Model, view: View, source: Source, given: Options) -> None:
    """Refuse a model that can't do what is asked with this input."""
    policy: Any = model.policy
    if policy.is_wideband and not (source.band or policy.takes_narrowband):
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
    ports = view.all_ports.antennas
    if isinstance(policy, RobustPrecoder | Predictor):
        check_covariances(ports, source.users)
    if isinstance(policy, RobustPrecoder):
        Downlink.of(source, given, policy.problem).check_robust_step(ports, source.users)


def check_covariances(ports: int, users: int) -> None:
    """Refuse sizes whose error covariances would not fit in memory."""
    check_range("users × antennas²", users * ports**2, 0, MAX_COVARIANCE_ENTRIES)


def _inquiry(
    source: Source,
    given: Options,
    model: Model,
    view: View,
    horizons: tuple[float, ...],
    shifts_hz: Tensor | None,
) -> Inquiry:
    ahead, doppler, subframe_s = None, None, float(given["subframe_s"])
    if shifts_hz is not None:
        for shift in shifts_hz.aminmax():
            check_range("max_doppler_hz", float(shift), 0)
        doppler = float(shifts_hz.max()) * subframe_s
    if horizons and model.looks_ahead:
        check_positive(subframe_s=subframe_s)
        ahead = Lookahead(horizons, subframe_s, doppler)
    return Inquiry(
        view.all_ports,
        Stated(source.noise_power, given["snr_db"], given["channel_power"]),
        model.is_checked(given["check"]),
        "noise_power" in model.policy.uses,
        ahead,
        source.distinct_users,
        source.port_noise,
    )


def _against_wideband(model: Model, findings: Findings, srs: Tensor) -> str | None:
    """Why a wideband model should not have them, if so, in words that follow "the subcarriers"."""
    if not srs.any() or findings.timing.hops:
        return None
    pilots = findings.hardware.removed(srs[:1], fills_ports=False).any(Axis.ANTENNA).sum(-1).max()
    if pilots < thresholds.MIN_TONES:
        return f"that are sounded are fewer than {thresholds.MIN_TONES}"
    if model.looks_ahead and not can_predict(*srs.shape[1:]):
        return "are too many to predict together"
    return findings.objection


def _note_model(
    model: Model, view: View, source: Source, notes: Notes, objection: str | None
) -> None:
    origin = f"the weights {model.saved.path.name}" if model.saved else model.policy.method
    notes.choose("model", model.name, origin)
    is_given = source.array is not None
    notes.choose("array", view.array, "given" if is_given else "the model's own, or else a ULA")
    if view.polarizations > 1:
        notes.choose("polarizations", view.polarizations, "each is estimated by itself")
    if source.band:
        how = "estimated together" if model.policy.is_wideband else "each is estimated by itself"
        if objection:
            how += f", since the subcarriers {objection}"
        notes.choose("subcarriers", source.subcarriers, how)


def _downlink(model: Model, source: Source, given: Options, notes: Notes) -> Downlink:
    policy: Any = model.policy
    downlink = Downlink.of(source, given, policy.problem)
    for name, text in downlink.problem.names().items():
        notes.choose(name, text, "the model's own" if given.get(name) is None else "given")
    has_weights = downlink.weights is not None
    notes.warnings += policy.shortcomings(downlink.problem, has_weights, policy.problem, model.name)
    if downlink.own_snrs is not None and "user_downlink_snr" not in policy.uses:
        notes.warn(f"{model.name} takes one downlink SNR for all users, so it has the median.")
    notes.choose("convention", downlink.convention, RECEIVED[downlink.convention])
    return downlink


def _in_time(
    model: Model,
    setting: Setting,
    given: Options,
    findings: Findings,
    shifts_hz: Tensor | None,
    notes: Notes,
) -> tuple[Model, Setting, Tensor | None]:
    """The model, the link and the users' shifts, once gaps in time and any horizon are seen to."""
    timing, is_marked = findings.timing, given["sounded"] is not None
    if findings.ahead is None:
        can_fill = model.has_own_spectra() and model.policy.is_wideband
        if is_marked and (timing.misses or timing.hops) and can_fill:
            model = with_own_spectra(model, "what is not sounded is filled in", notes)
        elif timing.misses and findings.is_checked and not is_marked:
            _note_misses(timing, "their estimates are about zero", notes)
        return model, setting, None

    horizons = findings.ahead.horizons
    listed = ", ".join(f"{horizon:g}" for horizon in horizons)
    value = setting.horizon if len(horizons) == 1 else listed
    notes.choose("horizon", value, f"subframes of {setting.subframe_s:g} s ahead")
    if timing.misses and not is_marked:
        _note_misses(timing, "they are left out", notes)
    model, setting, user_doppler = choose_predictor(model, setting, findings, shifts_hz, notes)
    if shifts_hz is None and "user_doppler" in model.policy.uses:
        warn_of_aliasing(timing, horizons, notes)
    return model, setting, user_doppler


def _note_misses(timing: Timing, cure: str, notes: Notes) -> None:
    if timing.may_be_fade:
        notes.choose("missed_soundings", "perhaps one", "it is left out, but may be a fade")
    else:
        notes.found("missed_soundings", "some", cure)


def _with_unknown_array(setting: Setting, notes: Notes) -> Setting:
    """A model that can do without the array's geometry is spared a wrong one."""
    notes.choose("array", "unknown", f"the SRS does not fit {setting.array}")
    notes.warn(
        f"The SRS does not fit the array {setting.array}, so that is taken as unknown; check the "
        "order and the calibration of its ports."
    )
    return replace(setting, array=UnknownArray(setting.array.antennas))


def _known_conditions(model: Model, setting: Setting, findings: Findings) -> set[str]:
    """Those to hold against the trained range. What the SRS leaves open can't lie outside it."""
    known = set(setting.conditions())
    if not findings.powers.is_known:
        known.remove("snr_db")
    motion, ahead = findings.timing.motion, findings.ahead
    trained = model.saved.record.get("trained_range", {}) if model.saved else {}
    if ahead and ahead.doppler is None and "doppler" in trained:
        lowest, highest = trained["doppler"]
        if motion is None or (motion.least <= highest and motion.most >= lowest):
            known.remove("doppler")
    return known


def _covariance(source: Source, view: View, findings: Findings) -> ReceivedCovariance:
    """That of the whole input in the plan's units, which takes a pass of its own."""

    def vectors_of(block: Chunk) -> Tensor:
        srs = ports_to_users(findings.apply(block).srs, view.polarizations)
        return fold(srs, [Axis.ANTENNA]).to(source.device)

    vectors = (vectors_of(block) for block in source.blocks() if len(block.samples))
    return ReceivedCovariance.of(vectors, view.array.antennas)
