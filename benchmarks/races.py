"""Two sides that are timed in turn, and how they compare."""

import math
from dataclasses import dataclass

from benchmarks.timing import Work, median_seconds, peak_megabytes


@dataclass(frozen=True)
class Side:
    """One side of a comparison. ``note`` gives what it achieved, where that matters."""

    seconds: float
    peak_mb: float
    note: str = ""


@dataclass(frozen=True)
class Result:
    """``ratio`` is to lie between ``at_least`` and ``at_most``."""

    work: str
    against: str
    ours: Side
    rival: Side
    measure: str
    ratio: float
    at_least: float = 0
    at_most: float = math.inf


def race(rounds: int, repeats: int, *rivals: Work) -> list[Side]:
    """A warm-up that takes the peak memory, then the timed rounds."""
    peaks = [peak_megabytes(work) for work in rivals]
    seconds = median_seconds({str(i): work for i, work in enumerate(rivals)}, rounds, repeats)
    return [Side(*figures) for figures in zip(seconds.values(), peaks, strict=True)]


def speed_up(work: str, against: str, ours: Side, rival: Side, target: float = 0) -> Result:
    return Result(work, against, ours, rival, "times faster", rival.seconds / ours.seconds, target)


def slow_down(work: str, against: str, ours: Side, rival: Side, at_most: float) -> Result:
    ratio = ours.seconds / rival.seconds
    return Result(work, against, ours, rival, "times the time", ratio, at_most=at_most)


def noted(side: Side, note: str) -> Side:
    return Side(side.seconds, side.peak_mb, note)
