"""Two sides that are timed in turn, and how they compare."""

import math
import statistics
from dataclasses import dataclass

from benchmarks.timing import Work, median_seconds, peak_megabytes


@dataclass(frozen=True)
class Side:
    """One side of a comparison: the time of one call, the rise in memory, and what it achieved."""

    seconds: float = math.nan
    peak_mb: float = math.nan
    score: str = ""

    @classmethod
    def of_rounds(cls, rounds: list["Side"]) -> "Side":
        """Their median time, with the first one's memory and score."""
        seconds = statistics.median(each.seconds for each in rounds)
        return cls(seconds, rounds[0].peak_mb, rounds[0].score)


@dataclass(frozen=True)
class Result:
    """We are to be at least ``target`` times as fast as the rival. A target of 0 is none."""

    work: str
    against: str
    ours: Side
    rival: Side
    target: float = 0

    @property
    def times_as_fast(self) -> float:
        return self.rival.seconds / self.ours.seconds


def race(rounds: int, repeats: int, *rivals: Work) -> list[Side]:
    """In this process: a warm-up that takes the peak memory, then the timed rounds."""
    peaks = [peak_megabytes(work) for work in rivals]
    seconds = median_seconds({str(i): work for i, work in enumerate(rivals)}, rounds, repeats)
    return [Side(*figures) for figures in zip(seconds.values(), peaks, strict=True)]
