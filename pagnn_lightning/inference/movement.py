"""An input's Doppler shift, stated or measured, and the phase steps to take out of it."""

import math
from dataclasses import replace

from pagnn_lightning.errors import check_range, warn_out_of_range
from pagnn_lightning.inference.levels import Levels
from pagnn_lightning.inference.survey import Survey, heard_users
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.solvers.motion import Motion, measure_motion

_HOW = "max_doppler_hz (--max-doppler-hz)"


def find_motion(
    seen: Survey,
    levels: Levels,
    setting: Setting,
    stated_hz: float | None,
    is_used: bool,
    distinct_users: float,
) -> tuple[Setting, Motion | None]:
    """The link at the Doppler shift to predict for, and the motion that the SRS shows, if any.

    Args:
        seen: The input.
        levels: Its noise.
        setting: Its link, at the speed to assume.
        stated_hz: The user's largest Doppler shift, which is obeyed.
        is_used: Whether the policy is told the shift, so that the user should be too.
        distinct_users: How many of the input's users at most move independently.
    """
    if stated_hz is not None:
        setting = _at_doppler(setting, stated_hz)
    motion, assumed = None, f"{setting.max_doppler_hz:.3g} Hz"
    if setting.subframes > 1 and seen.entries:
        users = heard_users(seen.excerpt)
        motion = measure_motion(users, *levels.believed_noise(), setting.doppler, distinct_users)
    if motion is None:
        if stated_hz is None and is_used and seen.entries:
            cause = "one subframe" if setting.subframes == 1 else "so little signal"
            warn_out_of_range(
                f"The Doppler shift can't be measured from {cause}, so the paper's {assumed} is "
                f"assumed; give {_HOW}, which is 0 for a channel that stands still."
            )
        return setting, None

    if motion.jumps:
        warn_out_of_range("The users' phases jump between subframes; the jumps are taken out.")
    elif motion.offset:
        offset_hz = motion.offset / (2 * math.pi * setting.subframe_s)
        warn_out_of_range(f"The SRS has a frequency offset of {offset_hz:.3g} Hz; it is taken out.")
    # With its phase steps, a user with one strong path loses all sign of its speed.
    may_hide = motion.jumps and stated_hz is not None and setting.doppler > motion.doppler
    if motion.contradicts(setting.doppler) and not may_hide:
        measured_hz = motion.doppler / setting.subframe_s
        if stated_hz is None:
            setting = _at_doppler(setting, measured_hz)
            outcome = f"That is used in place of the paper's {assumed}; {_HOW} sets another."
        else:
            outcome = f"The stated {assumed} is used; leave it out to use the measured one."
        if is_used:
            warn_out_of_range(f"The SRS shows a Doppler shift of {measured_hz:.0f} Hz. {outcome}")
    return setting, motion


def _at_doppler(setting: Setting, shift_hz: float) -> Setting:
    check_range("max_doppler_hz", shift_hz, 0)
    return replace(setting, speed_kmh=shift_hz / max_doppler_hz(1, setting.carrier_hz))
