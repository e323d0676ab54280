"""Timing rivals in turn, so that a busy moment on the machine slows them alike."""

import ctypes
import gc
import math
import platform
import re
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

Work = Callable[[], object]


def median_seconds(rivals: dict[str, Work], rounds: int, repeats: int = 1) -> dict[str, float]:
    """Each rival's median time."""
    times = every_time(rivals, rounds, repeats)
    return {name: statistics.median(values) for name, values in times.items()}


def every_time(rivals: dict[str, Work], rounds: int, repeats: int) -> dict[str, list[float]]:
    """In seconds. In a round, a rival runs ``repeats`` times, as it would in a loop."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, work in rivals.items():
            for _ in range(repeats):
                start = time.perf_counter()
                work()
                times[name].append(time.perf_counter() - start)
    return times


def peak_megabytes(work: Work) -> float:
    """Run the work once, and return how far it raised the resident memory. NaN off Linux."""
    gc.collect()
    before = math.nan
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # Or it would reuse freed pages unseen.
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
        before = resident_megabytes("VmHWM")
    work()
    return before if math.isnan(before) else resident_megabytes("VmHWM") - before


def processor() -> str:
    with suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.processor()


def resident_megabytes(field: str = "VmRSS") -> float:
    """The process's memory now, or with ``VmHWM`` at its peak. It needs Linux."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
