"""What happens between soundings: the Doppler shift, jumps, hopping and missed soundings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from scipy.special import bdtrc
from torch import Tensor

from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.observation import CHANCE_ZEROS
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver.hardware import each_user, from_users, some_users
from pagnn_lightning.receiver.measure import active_users
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.powers import Powers
from pagnn_lightning.receiver.statistics.jumps import (
    Jumps,
    Steps,
    jumping_kinds,
    missed_soundings,
    with_outlook,
)
from pagnn_lightning.receiver.statistics.motion import Motion, measure_motion
from pagnn_lightning.solvers.combs import interpolate

_HOW = "max_doppler_hz (--max-doppler-hz)"
FADED_SHARE = 0.02  # Without subcarriers, fading leaves so many soundings with little but noise.
MAY_ALIAS = 0.4  # Cycles per subframe. The correlation hardly tells faster shifts from this.
_JUMPING = {"timing": "timings", "gain": "powers", "phase": "phases"}


@dataclass(frozen=True)
class Timing:
    """What the SRS shows from one subframe to the next.

    Attributes:
        motion: That of all users together, if there is enough to see it.
        jumps: Those to take out.
        misses: Whether some users miss soundings.
        has_empty: Whether some of those hold noise, and are not marked.
        hops: Whether some sound other subcarriers from one subframe to the next.
    """

    motion: Motion | None = None
    jumps: Jumps = Jumps()  # noqa: RUF009 (immutable)
    misses: bool = False
    has_empty: bool = False
    hops: bool = False

    def within(self, doppler: float) -> "Timing":
        """Without a frequency offset that may as well be a Doppler shift of up to that."""
        is_movement = abs(self.jumps.offset) <= 2 * math.pi * doppler
        return replace(self, jumps=replace(self.jumps, offset=0)) if is_movement else self


def has_hops(srs: Tensor) -> bool:
    """Whether a sounding lacks subcarriers that its user sounds at other times."""
    if not srs.numel():
        return False
    sounded = each_user(srs).any(1)
    counts, ever = sounded.sum(2), sounded.any(1).sum(1, keepdim=True)
    return bool(((counts > 0) & (counts < (1 - 5 * CHANCE_ZEROS) * ever)).any())


def gaps_in(srs: Tensor, is_checked: bool) -> Timing:
    """Only what is not sounded, from SRS in units of the noise."""
    if not srs.numel():
        return Timing()
    arrived, empties = each_user(srs).any((1, 3)), is_checked and has_empty_soundings(srs)
    misses = empties or not arrived[arrived.any(1)].all()
    return Timing(misses=misses, has_empty=empties, hops=has_hops(srs))


def has_empty_soundings(srs: Tensor) -> bool:
    """Whether more soundings hold only noise than fading explains. The SRS is in its units."""
    if not srs.numel() or srs.shape[Axis.SUBFRAME] == 1:
        return False
    users = each_user(srs)
    arrived = users.any((1, 3))
    count, chance = (
        int((missed_soundings(users) & arrived).sum()),
        FADED_SHARE * (users.shape[-1] == 1),
    )
    return bool(bdtrc(count - 1, int(arrived.sum()), chance) < 1e-3)


def without_missed(srs: Tensor) -> Tensor:
    """SRS in units of the noise, with zeros for the soundings that hold nothing else."""
    users = each_user(srs)
    return from_users(users * ~missed_soundings(users)[:, None, :, None], srs)


def aligned(srs: Tensor, jumps: Jumps) -> Tensor:
    """SRS in units of the noise, with each sounding turned to match its user's last."""
    if not jumps:
        return srs
    users = each_user(srs)
    return from_users(users * jumps.alignment(Steps.of(users), users.shape[-1])[:, None], srs)


def filled_in_time(srs: Tensor, hops: bool) -> Tensor:
    """For a model that takes every sounding as whole: gaps are filled from those around them."""
    users = each_user(srs).mT
    sounded = users.any(1, keepdim=True) if hops else users.any((1, 2), keepdim=True)
    return from_users(interpolate(users, sounded).mT, srs)


def measure_timing(
    srs: Tensor, powers: Powers, setting: Setting, distinct_users: float, is_checked: bool
) -> Timing:
    """From a subsample with all its ports, in units of the noise.

    Args:
        srs: The subsample.
        powers: How well its noise is known.
        setting: Its link, at the speed to assume.
        distinct_users: How many of the input's users at most move independently.
        is_checked: Whether to look for more than the phase steps that all users have.
    """
    if setting.subframes == 1 or not srs.any():
        return Timing()
    if (timing := gaps_in(srs, is_checked)).hops:  # Neighbouring soundings have nothing in common.
        return timing
    srs = without_missed(srs) if timing.has_empty else srs
    steps = Steps.of(tested := some_users(srs, 32))
    kinds = jumping_kinds(steps, tested.shape[-1] > 1) if is_checked else ()

    def motion_without(kinds: tuple[str, ...]) -> Motion | None:
        users = active_users(aligned(srs, Jumps(kinds)))
        return measure_motion(
            users, 1, powers.likeliest_noise()[1], setting.doppler, distinct_users
        )

    motion = motion_without(tuple(kind for kind in kinds if kind != "phase"))
    jumps = Jumps(kinds, motion.offset if motion else 0)
    if motion and motion.jumps:
        jumps = Jumps((*(kind for kind in kinds if kind != "phase"), "phase"), 0, True)
    elif "phase" in kinds:
        motion = motion_without(kinds)
    jumps = with_outlook(jumps, steps, tested.shape[-1]) if jumps.kinds else jumps
    return replace(timing, motion=motion, jumps=jumps)


def note_timing(timing: Timing, setting: Setting, notes: Notes, is_expected: bool) -> None:
    """``is_expected`` says that the user has marked what is not sounded."""
    jumps = timing.jumps
    if timing.hops:
        notes.choose("hopping", "yes", "users sound other subcarriers in each subframe")
    if timing.misses and not is_expected:
        notes.found("missed_soundings", "some", "they are left out")
    for kind in jumps.kinds:
        notes.choose(
            f"{kind}_steps", "taken out", f"the users' {_JUMPING[kind]} jump between subframes"
        )
    if jumps.kinds:
        jumping = " and ".join(_JUMPING[kind] for kind in jumps.kinds)
        notes.warn(f"The users' {jumping} jump between subframes; the jumps are taken out.")
    if jumps.offset and "phase" not in jumps.kinds:
        offset = f"frequency offset of {jumps.offset / (2 * math.pi * setting.subframe_s):.3g} Hz"
        notes.choose("phase_steps", "taken out", f"the SRS has a carrier {offset}")
        notes.warn(f"The SRS has a {offset}; it is taken out.")
    elif timing.motion and "phase" not in jumps.kinds:
        notes.choose("phase_steps", "kept", "the SRS shows no frequency offset and no jumps")


def choose_doppler(
    motion: Motion | None, setting: Setting, is_given: bool, has_srs: bool
) -> tuple[Setting, Notes]:
    """The link at the one Doppler shift to predict all users for, and the reasons for that."""
    notes, assumed = Notes(), f"{setting.max_doppler_hz:.3g} Hz"
    reason = "given" if is_given else "the paper's"
    if motion is None:
        cause = "one subframe" if setting.subframes == 1 else "so little signal"
        reason += f"; none can be measured from {cause}"
        if not is_given and has_srs:
            notes.warn(
                f"The Doppler shift can't be measured from {cause}, so the paper's {assumed} is "
                f"assumed; give {_HOW}, which is 0 for a channel that stands still."
            )
    else:
        measured_hz = motion.doppler / setting.subframe_s
        shown = f"The SRS shows a Doppler shift of {measured_hz:.0f} Hz."
        reason += f"; the SRS shows {measured_hz:.0f} Hz"
        # With its phase steps, a user with one strong path loses all sign of its speed.
        may_hide = motion.jumps and setting.doppler > motion.doppler
        if motion.contradicts(setting.doppler) and not is_given:
            setting = at_doppler(setting, measured_hz)
            reason = f"measured, since the SRS contradicts the paper's {assumed}"
            notes.warn(
                f"{shown} That is used in place of the paper's {assumed}; {_HOW} sets another."
            )
        elif motion.contradicts(setting.doppler) and not may_hide:
            notes.warn(
                f"{shown} The stated {assumed} is used; leave it out to use the measured one."
            )
    notes.choose("max_doppler_hz", setting.max_doppler_hz, reason)
    return setting, notes


def note_own_spectra(
    timing: Timing, setting: Setting, horizons: Sequence[float], is_given: bool, notes: Notes
) -> None:
    """For a model that finds each user's Doppler shifts. ``setting`` has the largest that shows."""
    if is_given:
        return notes.choose("max_doppler_hz", setting.max_doppler_hz, "given, and taken as a prior")
    notes.choose("max_doppler_hz", "each user's", "its Doppler spectrum is found in its SRS")
    is_fractional = any(horizon % 1 for horizon in horizons)
    shown = timing.motion.doppler if timing.motion else 0
    if is_fractional and shown + abs(timing.jumps.offset) / (2 * math.pi) > MAY_ALIAS:
        notes.warn(
            "Some paths may turn by more than half a cycle between soundings, which a fractional "
            f"horizon can't tell from less; give {_HOW}."
        )
    return None


def at_doppler(setting: Setting, shift_hz: float) -> Setting:
    check_range("max_doppler_hz", shift_hz, 0)
    return replace(setting, speed_kmh=shift_hz / max_doppler_hz(1, setting.carrier_hz))
