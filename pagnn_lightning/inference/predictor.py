"""Choosing between the default model's two predictors: for one speed, or for each user's own."""

from pagnn_lightning.inference.timing import Timing
from pagnn_lightning.policies.adaptive.predictor import MAX_SOUNDED_ENTRIES
from pagnn_lightning.radio.setting import Setting

# Cycles per subframe, with subcarriers and without. Up to here, one speed for all is as good.
MAX_SHARED_DOPPLER = {True: 0.215, False: 0.33}


def for_own_spectra(
    timing: Timing, setting: Setting, is_wideband: bool, speeds_differ: bool
) -> str | None:
    """Why each user's own Doppler spectrum is better than one speed for all, if it is.

    Args:
        timing: What the SRS shows.
        setting: The link, at that one speed.
        is_wideband: Whether the subcarriers are taken together.
        speeds_differ: Whether the user has said so.
    """
    # Without subcarriers, one dense solve over all antennas and soundings gains much.
    if setting.subframes < (2 if is_wideband else 3):
        return None
    reasons = {
        "the users hop": timing.hops,
        "some soundings are missed": timing.misses,
        "the users' speeds differ": speeds_differ or bool(timing.motion and timing.motion.differs),
        "the soundings are far apart": setting.doppler > MAX_SHARED_DOPPLER[is_wideband],
        "there are enough soundings": setting.subframes > 2
        if is_wideband
        else setting.subframes * setting.array.antennas > MAX_SOUNDED_ENTRIES,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
