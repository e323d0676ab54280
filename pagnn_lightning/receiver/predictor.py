"""The part of a plan that is about time: which predictor runs, and for which speed."""

from dataclasses import replace

import torch
from torch import Tensor

from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.adaptive.predictor import MAX_SOUNDED_ENTRIES
from pagnn_lightning.radio.arrays import UnknownArray
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.findings import Findings
from pagnn_lightning.receiver.notes import UNMEASURED, Notes
from pagnn_lightning.receiver.timing import Timing

_HOW = "max_doppler_hz (--max-doppler-hz)"
NO_BEAMS = "the paths leave no beam empty"
PRIOR_MARGIN = 1.3  # A measured shift is a root mean square, and the fastest path lies beyond it.


def choose_predictor(
    model: Model, setting: Setting, findings: Findings, shifts_hz: Tensor | None, notes: Notes
) -> tuple[Model, Setting, Tensor | None]:
    """The predictor, the link at its speed, and the users' largest shifts if it is told any.

    Args:
        model: The one that the user has named.
        setting: The link.
        findings: What its SRS shows.
        shifts_hz: The largest Doppler shifts that the user gives, ``[sample or 1, user]``.
        notes: They get the choices.
    """
    reasons, timing = Notes(), findings.timing
    setting = _with_speed(setting, timing, shifts_hz, reasons)
    differ = shifts_hz is not None and bool(shifts_hz.min() < shifts_hz.max())
    reason = _for_own_spectra(model, findings, setting, differ)
    if reason:
        model = with_own_spectra(model, reason, notes)
    if reason == NO_BEAMS and setting.array.polarizations == 1:
        setting = replace(setting, array=UnknownArray(setting.array.antennas))
        notes.choose("array", "unknown", f"{NO_BEAMS}, so each user's own modes are used")

    uses, shifts = model.policy.uses, None
    if "user_doppler" in uses and shifts_hz is not None:
        shifts = shifts_hz * setting.subframe_s
    elif "user_doppler" in uses:
        shifts = _measured_prior(setting, findings)

    is_short = setting.subframes < thresholds.MIN_SOUNDINGS
    if "doppler" in uses or (shifts is not None and shifts_hz is None and is_short):
        notes.add(reasons)
    elif "user_doppler" in uses and shifts_hz is not None:
        notes.choose("max_doppler_hz", setting.max_doppler_hz, "given, and taken as a prior")
    elif "user_doppler" in uses:
        how = "its Doppler spectrum is found in its SRS"
        if shifts is not None:
            how += f", with {float(shifts.max()) / setting.subframe_s:.3g} Hz as a prior"
        notes.choose("max_doppler_hz", "each user's", how)
    if "doppler" in uses and differ and "user_doppler" not in uses:
        notes.warn(f"{model.name} takes one Doppler shift for all users, so it has the largest.")
    if timing.hops and "schedule" not in uses:
        notes.warn(f"{model.name} can't follow hopping, so the parts of the band are held in turn.")
    return model, setting, shifts


def warn_of_aliasing(timing: Timing, horizons: tuple[float, ...], notes: Notes) -> None:
    """For a model that finds each user's Doppler shifts, and is given none."""
    is_fast = timing.motion is not None and timing.motion.doppler > thresholds.MAX_SHARED_DOPPLER
    if is_fast and any(horizon % 1 for horizon in horizons):
        notes.warn(
            "Some paths may turn by more than half a cycle between soundings, which a fractional "
            f"horizon can't tell from less; give {_HOW}."
        )


def with_own_spectra(model: Model, reason: str, notes: Notes) -> Model:
    """The spectral predictor in place of the default model."""
    model = model.with_own_spectra()
    assert model.saved is not None
    notes.choose("model", model.name, f"the weights {model.saved.path.name}, since {reason}")
    return model


def at_doppler(setting: Setting, shift_hz: float) -> Setting:
    check_range("max_doppler_hz", shift_hz, 0)
    return replace(setting, speed_kmh=shift_hz / max_doppler_hz(1, setting.carrier_hz))


def _with_speed(
    setting: Setting, timing: Timing, shifts_hz: Tensor | None, notes: Notes
) -> Setting:
    """The link at the one Doppler shift to predict all users for: the given or the measured one."""
    motion = timing.motion
    shown_hz = motion.doppler / setting.subframe_s if motion else 0.0
    cause = "one subframe" if setting.subframes == 1 else "this SRS"
    if shifts_hz is not None:
        setting, reason = at_doppler(setting, float(shifts_hz.max())), "given"
        if motion:
            reason += f"; the SRS shows {shown_hz:.0f} Hz"
        if motion and motion.contradicts(setting.doppler):
            notes.warn(
                f"The SRS shows a Doppler shift of {shown_hz:.0f} Hz. The stated "
                f"{setting.max_doppler_hz:.3g} Hz is used; leave it out to use the measured one."
            )
    elif motion:
        setting, reason = at_doppler(setting, shown_hz), "measured"
    else:
        setting, reason = at_doppler(setting, 0), f"none can be measured from {cause}"
        notes.warn(
            f"The Doppler shift {UNMEASURED} from {cause}, so the answer is for the channel "
            f"as it is; if the users move, give {_HOW}."
        )
    notes.choose("max_doppler_hz", setting.max_doppler_hz, reason)
    return setting


def _measured_prior(setting: Setting, findings: Findings) -> Tensor | None:
    """The largest shift ``[1, user]`` to tell a model that finds each user's spectrum, if any.

    Two soundings show no spectrum, so they need the usual shift. With more, a limit that holds for
    every user still spares the model the shifts beyond it. That is only so once any jumps are out.
    """
    motion = findings.timing.motion
    if findings.timing.hops:
        return None
    if setting.subframes < thresholds.MIN_SOUNDINGS:
        shift = setting.doppler
    elif motion and findings.is_checked and not motion.differs:
        shift = PRIOR_MARGIN * max(motion.doppler, motion.fastest)
    else:
        return None
    if shift >= thresholds.MAX_SHARED_DOPPLER:
        return None
    return torch.full((1, setting.user_ports), shift)


def _for_own_spectra(
    model: Model, findings: Findings, setting: Setting, speeds_differ: bool
) -> str | None:
    """Why the default model is to find each user's own Doppler spectrum, if it is."""
    if not model.has_own_spectra() or setting.subframes == 1:
        return None
    if model.policy.is_wideband:
        return "it serves every band"
    if setting.subcarriers > 1 or setting.subframes < thresholds.MIN_SOUNDINGS:
        return None
    # Otherwise one dense solve over all antennas and soundings gains much.
    timing, entries = findings.timing, setting.subframes * setting.array.antennas
    reasons = {
        NO_BEAMS: findings.fills_all_beams,
        "some soundings are missed": timing.misses,
        "the users' speeds differ": speeds_differ or bool(timing.motion and timing.motion.differs),
        "the soundings are far apart": setting.doppler > thresholds.MAX_SHARED_DOPPLER,
        "there are enough soundings": entries > MAX_SOUNDED_ENTRIES,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
