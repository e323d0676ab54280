"""What happens between soundings: movement, jumps, hopping and missed soundings."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.powers import Powers
from pagnn_lightning.receiver.statistics.jumps import (
    Outlook,
    chances_of_movement,
    offsets_of,
)
from pagnn_lightning.receiver.statistics.motion import Motion, frequency_offset, measure_motion
from pagnn_lightning.receiver.statistics.significance import TINY
from pagnn_lightning.receiver.statistics.steps import KINDS, Steps
from pagnn_lightning.receiver.statistics.users import TESTED_USERS, each_user, from_users
from pagnn_lightning.solvers.combs import interpolate

MAX_TURN = 0.25  # Cycles between two soundings, up to which their correlation falls steeply.
_JUMPING = {"timing": "timings", "gain": "powers", "phase": "phases"}


@dataclass(frozen=True)
class Timing:
    """What the SRS shows from one subframe to the next.

    Attributes:
        misses: Whether more than a few soundings are missed, or can't be used.
        may_be_fade: Whether that rests on a single sounding that holds only noise.
        hops: Whether some users sound other subcarriers from one subframe to the next.
        motion: That of all users together, if there is enough to see it.
        offset: A phase step that all users share, in radians per subframe.
        jumps: The kinds of jumps to take out.
        outlooks: What those will do by each horizon.
    """

    misses: bool = False
    hops: bool = False
    may_be_fade: bool = False
    motion: Motion | None = None
    offset: float = 0.0
    jumps: tuple[str, ...] = ()
    outlooks: tuple[Outlook, ...] = ()


@dataclass(frozen=True)
class Lookahead:
    """What a user asks of a model that looks past the last sounding.

    Attributes:
        horizons: In subframes.
        subframe_s: Their length.
        doppler: The largest Doppler shift in cycles per subframe, if it is given.
    """

    horizons: tuple[float, ...]
    subframe_s: float
    doppler: float | None = None


def gaps_in(users: Tensor) -> Timing:
    """Only what is not sounded, from ``[user, port, subframe, subcarrier]``."""
    sounded = users.any(1)
    if sounded.all():
        return Timing()
    sounded = sounded[sounded.flatten(1).any(1)]
    if not len(sounded):
        return Timing()
    counts, ever = sounded.sum(2), sounded.any(1).sum(1, keepdim=True)
    hops = ((counts > 0) & (counts < thresholds.MIN_WHOLE_SHARE * ever)).any()
    return Timing(bool((counts == 0).float().mean() > thresholds.CANDIDATE_FALSE_ALARM), bool(hops))


def measure_timing(
    users: Tensor,
    powers: Powers,
    ahead: Lookahead,
    distinct_users: float,
    is_checked: bool,
    notes: Notes,
) -> Timing:
    """From a subsample in units of the noise.

    Args:
        users: The subsample, as ``[user, port, subframe, subcarrier]``.
        powers: How well its noise is known.
        ahead: What is asked.
        distinct_users: How many of the input's users at most move independently.
        is_checked: Whether to look for other jumps than those of the phase.
        notes: They get the findings.
    """
    timing = gaps_in(users)
    if timing.hops:  # Neighbouring soundings have nothing in common.
        notes.choose("hopping", "yes", "users sound other subcarriers in each subframe")
    if timing.hops or users.shape[2] == 1:
        return timing
    steps = Steps.of(users)
    offset = frequency_offset(steps, distinct_users)
    steps = steps.without_offset(offset)

    # The chances hold for independent users, and not to the last digit that thousands would test.
    votes = steps.of_users(slice(int(min(distinct_users, TESTED_USERS))))
    chances = chances_of_movement(votes, 2 * math.pi * (ahead.doppler or 0))
    looked_for = KINDS if is_checked else ("phase",)
    jumps = tuple(kind for kind in looked_for if chances[kind] < thresholds.CANDIDATE_FALSE_ALARM)

    measure = partial(
        measure_motion,
        noise_error=powers.noise_error,
        noise_margin=powers.noise_margin,
        distinct_users=distinct_users,
        has_history=users.shape[2] >= thresholds.MIN_SOUNDINGS,
    )

    def motion_without(kinds: tuple[str, ...]) -> Motion | None:
        motion = measure(steps, kinds)
        if motion and ahead.doppler is None:
            return _at_longer_lags(motion, users, offset, partial(measure, jumps=kinds))
        return motion

    motion = motion_without(jumps)
    # Steps that don't add up are jumps after all, if leaving out the likeliest kind mends that.
    others = [kind for kind in looked_for if kind not in jumps and chances[kind] < 1]
    if motion and motion.is_rough and others:
        with_likeliest = (*jumps, min(others, key=chances.__getitem__))
        rest = motion_without(with_likeliest)
        if rest and not rest.is_rough:
            motion, jumps = rest, with_likeliest
    timing = replace(timing, motion=motion, offset=offset, jumps=jumps)
    if jumps:
        offsets, has_jumps = offsets_of(votes, jumps, users.shape[-1])
        past = offsets[has_jumps], votes.gaps[has_jumps] > 0
        timing = replace(timing, outlooks=tuple(Outlook.of(*past, h) for h in ahead.horizons))
    _note(timing, chances, ahead.subframe_s, notes)
    return timing


def filled_in_time(srs: Tensor, hops: bool) -> Tensor:
    """For a model that takes every sounding as whole: gaps are filled from those around them."""
    users = each_user(srs).mT
    sounded = users.any(1, keepdim=True) if hops else users.any((1, 2), keepdim=True)
    return from_users(interpolate(users, sounded).mT, srs)


def _at_longer_lags(
    motion: Motion, users: Tensor, offset: float, measure: Callable[[Steps], Motion | None]
) -> Motion:
    """The motion with a more exact shift, from soundings as far apart as that shift allows.

    A slow user's change grows with the square of the lag, and the noise's share of it does not.
    """
    last = users.shape[2] - 1
    lag = int(min(last, MAX_TURN / max(motion.least, TINY)))
    while lag > 1:
        steps = Steps.of(users[:, :, last % lag :: lag]).without_offset(offset * lag)
        found = measure(steps)
        if found and found.doppler <= MAX_TURN:
            return replace(motion, doppler=found.doppler / lag)
        lag //= 2
    return motion


def _note(timing: Timing, chances: dict[str, float], subframe_s: float, notes: Notes) -> None:
    if timing.offset:
        offset = f"frequency offset of {timing.offset / (2 * math.pi * subframe_s):.3g} Hz"
        notes.choose("phase_steps", "taken out", f"the SRS has a carrier {offset}")
        notes.warn(f"The SRS has a {offset}; it is taken out.")
    elif timing.motion:
        notes.choose("phase_steps", "kept", "the SRS shows no frequency offset and no jumps")
    for kind in timing.jumps:
        reason = f"the users' {_JUMPING[kind]} jump between subframes"
        notes.choose(f"{kind}_steps", "taken out", reason)
    sure = [_JUMPING[kind] for kind in timing.jumps if chances[kind] < thresholds.FALSE_ALARM]
    if sure:
        jumping = " and ".join(sure)
        notes.warn(f"The users' {jumping} jump between subframes; the jumps are taken out.")
