"""The part of a plan that is about time: whether to predict for one speed or each user's own."""

from torch import Tensor

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.policies.adaptive.predictor import MAX_SOUNDED_ENTRIES
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.options import Options
from pagnn_lightning.receiver.powers import Powers
from pagnn_lightning.receiver.problem import user_table
from pagnn_lightning.receiver.read import Chunk, Source
from pagnn_lightning.receiver.timing import (
    Timing,
    at_doppler,
    choose_doppler,
    gaps_in,
    measure_timing,
    note_own_spectra,
    note_timing,
)
from pagnn_lightning.receiver.view import View

# Cycles per subframe, with subcarriers and without. Up to here, one speed for all is as good.
MAX_SHARED_DOPPLER, MAX_SHARED_NARROWBAND_DOPPLER = 0.215, 0.33


def choose_predictor(
    source: Source,
    given: Options,
    model: Model,
    view: View,
    subsample: Chunk,
    powers: Powers,
    setting: Setting,
    notes: Notes,
) -> tuple[Model, Setting, Timing, Tensor | None]:
    """The predictor, the link at its speed, what the SRS shows, and any users' own speeds."""
    shifts_hz = user_table(source, "max_doppler_hz", setting.user_antennas)
    is_checked = model.is_checked(given["check"])
    for shift in () if shifts_hz is None else shifts_hz.aminmax():
        setting = at_doppler(setting, float(shift))
    srs = subsample.srs
    if len(srs):
        srs = srs / (view.on_ports(powers.gains_in(view, subsample), srs) * powers.noise_amplitude)
    is_marked = given["sounded"] is not None
    has_own_spectra = model.has_own_spectra() and view.parts == 1
    if not (setting.is_prediction or model.policy.task == "precoding"):
        gaps = gaps_in(srs, is_checked)
        if is_marked and (gaps.misses or gaps.hops) and has_own_spectra:
            model = _with_own_spectra(model, "what is not sounded is filled in", notes)
        elif gaps.misses and is_checked and not is_marked:
            notes.found("missed_soundings", "some", "their estimates are about zero")
        return model, setting, gaps, None
    if not model.looks_ahead:
        return model, setting, gaps_in(srs, is_checked), None

    horizons = ", ".join(f"{horizon:g}" for horizon in source.horizons)
    value = setting.horizon if len(source.horizons) == 1 else horizons
    notes.choose("horizon", value, f"subframes of {setting.subframe_s:g} s ahead")
    timing = measure_timing(srs, powers, setting, source.distinct_users, is_checked)
    shared, reasons = choose_doppler(timing.motion, setting, shifts_hz is not None, bool(len(srs)))
    differ = shifts_hz is not None and bool(shifts_hz.min() < shifts_hz.max())
    if has_own_spectra and (
        reason := _for_own_spectra(timing, shared, model.policy.is_wideband, differ)
    ):
        model = _with_own_spectra(model, reason, notes)
    uses = model.policy.uses
    if "user_doppler" in uses and shifts_hz is not None:
        timing = timing.within(setting.doppler)
    note_timing(timing, setting, notes, is_marked)
    if "doppler" in uses:
        notes.add(reasons)
        if differ and "user_doppler" not in uses:
            notes.warn(
                f"{model.name} takes one Doppler shift for all users, so it has the largest."
            )
    if timing.hops and "schedule" not in uses:
        notes.warn(f"{model.name} can't follow hopping, so the parts of the band are held in turn.")
    if "user_doppler" not in uses:
        return model, shared, timing, None
    if "doppler" not in uses:
        note_own_spectra(timing, shared, source.horizons, shifts_hz is not None, notes)
    return model, shared, timing, None if shifts_hz is None else shifts_hz * setting.subframe_s


def _with_own_spectra(model: Model, reason: str, notes: Notes) -> Model:
    model = model.with_own_spectra()
    assert model.saved is not None
    notes.choose("model", model.name, f"the weights {model.saved.path.name}, since {reason}")
    return model


def _for_own_spectra(
    timing: Timing, setting: Setting, is_wideband: bool, speeds_differ: bool
) -> str | None:
    """Why each user's own Doppler spectrum is better than one speed for all, if it is.

    Args:
        timing: What the SRS shows.
        setting: The link, at that one speed.
        is_wideband: Whether the subcarriers are taken together.
        speeds_differ: Whether the user has said so.
    """
    if is_wideband:
        fewest, fastest, has_enough = 2, MAX_SHARED_DOPPLER, setting.subframes > 2
    else:  # One dense solve over all antennas and soundings gains much.
        fewest, fastest = 3, MAX_SHARED_NARROWBAND_DOPPLER
        has_enough = setting.subframes * setting.array.antennas > MAX_SOUNDED_ENTRIES
    if setting.subframes < fewest:
        return None
    reasons = {
        "the users hop": timing.hops,
        "some soundings are missed": timing.misses,
        "the users' speeds differ": speeds_differ or bool(timing.motion and timing.motion.differs),
        "the soundings are far apart": setting.doppler > fastest,
        "there are enough soundings": has_enough,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
