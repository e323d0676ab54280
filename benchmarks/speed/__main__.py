"""Run the cases, print their results, and replace their rows in docs/results/speed.csv."""

import argparse
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks import speed, training_speed
from benchmarks.speed.cases import CASES, one_round, warm_up
from benchmarks.speed.inputs import save_link
from benchmarks.speed.processes import (
    RELEASE,
    REPOSITORY,
    process_with,
    quietly_on_one_thread,
    unpacked_release,
)
from benchmarks.speed.races import Result, Side
from benchmarks.speed.rivals import RIVALS
from benchmarks.table import Table
from benchmarks.timing import processor

RIVAL_ROUNDS = 2
COLUMNS = ["case", "work", "against", "times_as_fast", "target", "met"]
COLUMNS += [f"{side}_{key}" for side in ("our", "rival") for key in ("ms", "peak_mb", "score")]
COLUMNS += ["processor"]


@dataclass(frozen=True)
class Bench:
    """The two sides' processes, and the folder of their inputs."""

    ours: Executor
    release: Executor | None
    folder: Path
    is_quick: bool

    def on_both(self, work: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
        """What the work gives with today's code, and then with the release's."""
        ours = self.ours.submit(work, *arguments).result()
        return ours, self.release.submit(work, *arguments).result() if self.release else Side()


def against_the_release(name: str, bench: Bench) -> Iterator[Result]:
    case = CASES[name]
    save_link(case.link, bench.folder)
    if case.rounds:
        bench.on_both(warm_up, name, bench.folder)
    count = 1 if bench.is_quick else max(1, case.rounds)
    rounds = [bench.on_both(one_round, name, bench.folder) for _ in range(count)]
    ours, release = (Side.of_rounds(list(side)) for side in zip(*rounds, strict=True))
    yield Result(name, RELEASE, ours, release, case.target)


def training_step(name: str, bench: Bench) -> Iterator[Result]:
    """Uncompiled and compiled, each against the release with its C kernels."""
    rounds = []
    for _ in range(1 if bench.is_quick else training_speed.STEP_ROUNDS):
        both = bench.on_both(training_speed.one_step, name)
        rounds.append((*both, bench.ours.submit(training_speed.one_step, name, True).result()))
    plain, release, compiled = (Side.of_rounds(list(side)) for side in zip(*rounds, strict=True))
    plain_target, compiled_target = training_speed.STEP_TARGETS[training_speed.STEPS[name].network]
    yield Result(name, RELEASE, plain, release, plain_target)
    yield Result(f"{name}, compiled", RELEASE, compiled, release, compiled_target)


def short_training(name: str, bench: Bench) -> Iterator[Result]:
    ours, release = bench.on_both(training_speed.whole_training, name)
    yield Result(name, RELEASE, ours, release, training_speed.TRAINING_TARGET)


def against_a_rival(name: str, bench: Bench) -> Iterator[Result]:
    torch.manual_seed(0)
    return RIVALS[name](1 if bench.is_quick else RIVAL_ROUNDS)


EVERY_CASE = {name: partial(against_a_rival, name) for name in RIVALS}
EVERY_CASE |= {name: partial(against_the_release, name) for name in CASES}
EVERY_CASE |= {name: partial(training_step, name) for name in training_speed.STEPS}
EVERY_CASE |= {name: partial(short_training, name) for name in training_speed.TO_THE_PAPERS_RATE}


def row_of(case: str, result: Result) -> dict[str, Any]:
    row: dict[str, Any] = {"case": case, "work": result.work, "against": result.against}
    row |= {"times_as_fast": result.times_as_fast, "processor": processor()}
    if result.target:
        row["target"] = result.target
        row["met"] = "yes" if result.times_as_fast >= result.target else "no"
    for name, side in (("our", result.ours), ("rival", result.rival)):
        row[f"{name}_ms"] = 1000 * side.seconds
        row[f"{name}_peak_mb"] = side.peak_mb
        row[f"{name}_score"] = side.score
    return row


def in_words(result: Result) -> str:
    def figures(side: Side) -> str:
        parts = [f"{1000 * side.seconds:,.2f} ms"]
        if not math.isnan(side.peak_mb):
            parts.append(f"{side.peak_mb:,.0f} MB")
        if side.score:
            parts.append(side.score)
        return ", ".join(parts)

    ours = f"{result.work}: {figures(result.ours)}"
    if math.isnan(result.rival.seconds):
        return ours
    words = (
        f"{ours}; {result.against}: {figures(result.rival)}; {result.times_as_fast:.2f}× as fast"
    )
    if result.times_as_fast < result.target:
        words += f", MISSING {result.target:.2g}×"
    return words


def parsed_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=speed.__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default all")
    parser.add_argument("--list", action="store_true", help="print the cases' names, and run none")
    parser.add_argument("--quick", action="store_true", help="time one round, and write no row")
    parser.add_argument("--no-release", action="store_true", help="leave it out, and write no row")
    flags = parser.parse_args()
    if unknown := set(flags.cases) - set(EVERY_CASE):
        parser.error(f"there is no case {min(unknown)}; --list shows them")
    return flags


def main() -> None:
    flags = parsed_flags()
    if flags.list:
        print(*EVERY_CASE, sep="\n")
        return
    quietly_on_one_thread()
    start = time.perf_counter()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ours, release = stack.enter_context(process_with(REPOSITORY)), None
        if not flags.no_release:
            release = stack.enter_context(process_with(unpacked_release(folder)))
        bench = Bench(ours, release, folder, flags.quick)
        for name in flags.cases or EVERY_CASE:
            results = list(EVERY_CASE[name](bench))
            print(*map(in_words, results), sep="\n", flush=True)
            if not (flags.quick or flags.no_release):
                table = Table("speed", COLUMNS)
                table.remove(case=name)
                for result in results:
                    table.add(**row_of(name, result))
    print(f"That took {(time.perf_counter() - start) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
