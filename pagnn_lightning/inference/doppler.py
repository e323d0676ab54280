"""Choosing an input's Doppler shift, given or measured, and the phase steps to take out of it."""

import math
from dataclasses import replace

from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.inference.measure import active_users
from pagnn_lightning.inference.notes import Notes
from pagnn_lightning.inference.powers import Powers
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.solvers.measure.motion import Motion, measure_motion

_HOW = "max_doppler_hz (--max-doppler-hz)"


def choose_doppler(
    subsample: Tensor,
    powers: Powers,
    setting: Setting,
    notes: Notes,
    given_hz: float | None,
    is_used: bool,
    distinct_users: float,
) -> tuple[Setting, Motion | None]:
    """The link at the Doppler shift to predict for, and the motion that the SRS shows, if any.

    Args:
        subsample: Of the input, with the users' gains divided out.
        powers: Its noise.
        setting: Its link, at the speed to assume.
        notes: Gets the reasons.
        given_hz: The user's largest Doppler shift, which is obeyed.
        is_used: Whether the policy uses the shift, so that the user should know of it too.
        distinct_users: How many of the input's users at most move independently.
    """
    setting = setting if given_hz is None else _at_doppler(setting, float(given_hz))
    motion, assumed, warning = None, f"{setting.max_doppler_hz:.3g} Hz", None
    reason = "the paper's" if given_hz is None else "given"
    if setting.subframes > 1 and len(subsample):
        users, noise = active_users(subsample), powers.likeliest_noise()
        motion = measure_motion(users, *noise, setting.doppler, distinct_users)
    if motion is None:
        cause = "one subframe" if setting.subframes == 1 else "so little signal"
        reason += f"; none can be measured from {cause}"
        if given_hz is None and len(subsample):
            warning = (
                f"The Doppler shift can't be measured from {cause}, so the paper's {assumed} is "
                f"assumed; give {_HOW}, which is 0 for a channel that stands still."
            )
    else:
        _note_phase_steps(motion, setting, notes)
        measured_hz = motion.doppler / setting.subframe_s
        shown = f"The SRS shows a Doppler shift of {measured_hz:.0f} Hz."
        reason += f"; the SRS shows {measured_hz:.0f} Hz"
        # With its phase steps, a user with one strong path loses all sign of its speed.
        may_hide = motion.jumps and setting.doppler > motion.doppler
        if motion.contradicts(setting.doppler) and given_hz is None:
            setting = _at_doppler(setting, measured_hz)
            reason = f"measured, since the SRS contradicts the paper's {assumed}"
            warning = (
                f"{shown} That is used in place of the paper's {assumed}; {_HOW} sets another."
            )
        elif motion.contradicts(setting.doppler) and not may_hide:
            warning = f"{shown} The stated {assumed} is used; leave it out to use the measured one."
    if is_used:
        notes.choose("max_doppler_hz", setting.max_doppler_hz, reason)
        notes.warnings += [warning] if warning else []
    return setting, motion


def _note_phase_steps(motion: Motion, setting: Setting, notes: Notes) -> None:
    if motion.jumps:
        notes.choose("phase_steps", "taken out", "the users' phases jump between subframes")
        notes.warn("The users' phases jump between subframes; the jumps are taken out.")
    elif motion.offset:
        offset = f"frequency offset of {motion.offset / (2 * math.pi * setting.subframe_s):.3g} Hz"
        notes.choose("phase_steps", "taken out", f"the SRS has a carrier {offset}")
        notes.warn(f"The SRS has a {offset}; it is taken out.")
    else:
        notes.choose("phase_steps", "kept", "the SRS shows no frequency offset and no jumps")


def _at_doppler(setting: Setting, shift_hz: float) -> Setting:
    check_range("max_doppler_hz", shift_hz, 0)
    return replace(setting, speed_kmh=shift_hz / max_doppler_hz(1, setting.carrier_hz))
