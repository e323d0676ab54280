"""The calls that are timed beside the release. They use only what both sides' docs show."""

import io
import math
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import pagnn_lightning
from benchmarks.speed.races import Side
from benchmarks.timing import peak_megabytes
from pagnn_lightning import ChannelTracker, estimate, precode
from pagnn_lightning.cli.main import main
from pagnn_lightning.radio import mimo_rates
from pagnn_lightning.solvers import rzf, wmmse

Call = Callable[[], Any]  # It returns some samples' answers, or the file that holds them.
Calls = Callable[[Path], list[Call]]  # From the file of the SRS. Making them is not timed.
Score = Callable[[Tensor, Tensor], str]  # Of the true channel and the answers.

PANEL, LARGE_PANEL, GROUP, PERIOD_S, SNR_DB = "upa:2x8x2", "upa:4x8x2", 12, 0.005, 10
SETTLING_UPDATES = 50  # After so many, a tracker has learned 8 users from a whole history.
LEAST_RATIO = 0.7  # The target of a case that has none of its own.


@dataclass(frozen=True)
class Case:
    """Some calls on a link of ``inputs.py``. A round makes each once, and gives their mean time.

    With no rounds it is made once only, and with no warm-up, because it takes long.
    """

    link: str
    calls: Calls
    score: Score
    target: float = LEAST_RATIO
    rounds: int = 3
    first_sample: int = 0  # That of the true channel which the first answer is for.
    has_own_process: bool = False  # Then its memory is not measured.


def files_of(link: str, folder: Path) -> tuple[Path, Path]:
    return folder / f"{link}-srs.npy", folder / f"{link}-channel.npy"


def each_sample(count: int, function: Callable[..., Any], **options: Any) -> Calls:
    return lambda file: [
        partial(function, srs, **options) for srs in _loaded(file).split(1)[:count]
    ]


def at_once(function: Callable[..., Any], **options: Any) -> Calls:
    return lambda file: [partial(function, _loaded(file), **options)]


def on_combs(srs: Tensor, **options: Any) -> Any:
    """An estimate of the whole band, from the subcarriers that are not zero."""
    return estimate(srs, sounded=srs[0, :, :, 0].any(0), **options)


def tracked(settling: int, array: str = PANEL, **options: Any) -> Calls:
    """An update and a precoder for each sounding after the first so many."""

    def calls(file: Path) -> list[Call]:
        tracker = ChannelTracker(array, PERIOD_S, **options)

        def step(sounding: Tensor) -> Any:
            tracker.update(sounding)
            return tracker.precode(SNR_DB, 1, GROUP)[None]

        soundings = [each.contiguous() for each in _loaded(file)[0].unbind(2)]
        for sounding in soundings[:settling]:
            step(sounding)
        return [partial(step, sounding) for sounding in soundings[settling:]]

    return calls


def command(words: str, run: Callable[[list[str]], object] = main) -> Calls:
    """``pagnn`` from file to file, by default in this process and so without the imports."""

    def call(file: Path) -> Path:
        name, *flags = words.split()
        output = file.with_name("answer.npy")
        output.unlink(missing_ok=True)
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
            run([name, str(file), *flags, f"--output={output}"])
        if not output.exists():
            raise RuntimeError(errors.getvalue())
        return output

    return lambda file: [partial(call, file)]


def in_new_process(arguments: list[str]) -> None:
    code = Path(pagnn_lightning.__file__).parents[1]
    whole = [sys.executable, "-m", "pagnn_lightning", *arguments]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(whole, cwd=code, env=environment, check=True, capture_output=True)


def nmse(channel: Tensor, answers: Tensor) -> str:
    error = (answers.reshape(channel.shape) - channel).norm() / channel.norm()
    return f"{20 * error.log10():.2f} dB"


def rate(channel: Tensor, answers: Tensor, snr_db: float = SNR_DB, user_antennas: int = 1) -> str:
    """The sum rate, as a mean over the samples and any subcarriers."""
    if channel.ndim == 4:
        channel, answers = channel.movedim(3, 1), answers.movedim(3, 1)
    rates = mimo_rates(channel, answers, 10 ** (-snr_db / 10), user_antennas)
    return f"{rates.sum(-1).mean():.2f} bit/s/Hz"


def no_score(channel: Tensor, answers: Tensor) -> str:
    return ""


def _paper_cases() -> dict[str, Case]:
    """Each model on the paper's two links, for one sample and for a batch."""
    cases = {}

    def add(name: str, link: str, function: Any, score: Score, target: float = LEAST_RATIO) -> None:
        cases[name] = Case(link, each_sample(16, function), score, target)
        cases[f"{name}-batch"] = Case(link, at_once(function), score, rounds=2)

    add("estimate", "paper-estimation", estimate, nmse)
    for model in ("adaptive-small", "pagnn", "pagnn-complex", "ls", "lmmse", "omp"):
        add(f"estimate-{model}", "paper-estimation", partial(estimate, model=model), nmse)
    add("predict", "paper-precoding", partial(estimate, horizon=2), nmse)
    at_snr = partial(precode, downlink_snr_db=SNR_DB)
    add("precode", "paper-precoding", at_snr, rate, target=2)
    for model in ("adaptive-small", "pagnn", "pagnn-complex", "wiener", "rzf", "greedy-rzf"):
        add(f"precode-{model}", "paper-precoding", partial(at_snr, model=model), rate)
    add("wmmse", "known", partial(wmmse, noise_power=0.1), rate, target=3)
    add("wmmse-30-db", "known", partial(wmmse, noise_power=0.001), partial(rate, snr_db=30))
    add("rzf", "known", partial(rzf, noise_power=0.1), rate)
    for users in (40, 400):
        calls = each_sample(4, wmmse, noise_power=0.1)
        cases[f"wmmse-{users}-users"] = Case(f"known-{users}-users", calls, rate)
    problems = [("objective", "proportional-fair"), ("objective", "max-min")]
    for part, name in [*problems, ("constraint", "per-antenna")]:
        calls = each_sample(4, at_snr, **{part: name})
        cases[f"precode-{name}"] = Case("paper-precoding", calls, rate)
    return cases


def _wideband_cases() -> dict[str, Case]:
    on_panel = partial(estimate, array=PANEL)
    predict = partial(on_panel, subframe_s=PERIOD_S, horizon=1)
    frame: dict[str, Any] = {"subframe_s": PERIOD_S, "horizon": 1, "subcarrier_group": GROUP}
    send = partial(precode, downlink_snr_db=SNR_DB, array=PANEL, **frame)
    cases = {
        "urban-estimate": Case("urban-estimation", each_sample(4, on_panel), nmse, target=2),
        "urban-predict": Case("urban", each_sample(4, predict), nmse, target=2),
        "urban-precode": Case("urban", each_sample(4, send), rate, target=2),
        "urban-precode-unchecked": Case("urban", each_sample(1, send, check=False), rate),
        "urban-comb": Case("urban-comb", at_once(on_combs, array=PANEL), nmse),
        "urban-hopping": Case("urban-hopping", at_once(predict, subframe_s=0.001), nmse, rounds=1),
        "urban-16-soundings": Case("urban-16", at_once(predict), nmse, rounds=1),
        "urban-64-soundings": Case("urban-64", at_once(predict), nmse, rounds=0),
    }
    for model in ("threshold", "user-lmmse", "pagnn-complex"):
        cases[f"urban-{model}"] = Case(
            "urban-estimation", each_sample(1, on_panel, model=model), nmse
        )
    for model in ("autoregressive", "group-wmmse", "greedy-rzf", "block-diagonalization"):
        cases[f"urban-{model}"] = Case("urban", each_sample(1, send, model=model), rate)
    for ports in (128, 1280):
        calls = at_once(estimate, noise_power=0.1, array="unknown")
        cases[f"unknown-array-{ports}"] = Case(f"{ports}-ports", calls, nmse, rounds=1)

    to_streams = partial(send, user_antennas=4, streams=2)
    of_streams = partial(rate, user_antennas=4)
    return cases | {
        "cell": Case("cell", each_sample(2, to_streams), of_streams, target=3, rounds=1),
        "wide-estimate": Case(
            "wide-estimation", at_once(on_panel, array=LARGE_PANEL), nmse, rounds=0
        ),
        "wide-precode": Case("wide", at_once(send, array=LARGE_PANEL), rate, rounds=0),
        "large-cell": Case(
            "large-cell", at_once(to_streams, array=LARGE_PANEL), of_streams, target=3, rounds=0
        ),
    }


def _tracker_cases() -> dict[str, Case]:
    settled = partial(Case, "track", score=rate, rounds=0, first_sample=SETTLING_UPDATES)
    return {
        "tracker-start": Case("track", tracked(0), rate, rounds=0),
        "tracker": settled(tracked(SETTLING_UPDATES), target=2),
        "tracker-thorough": settled(tracked(SETTLING_UPDATES, history=32, effort=6, iterations=12)),
        "tracker-wide": Case("wide-track", tracked(0, LARGE_PANEL), rate, rounds=0),
    }


def _command_cases() -> dict[str, Case]:
    send = f"precode --downlink-snr-db={SNR_DB}"
    axes = "--axes=sample,antenna,user,subframe,subcarrier"
    frame = f"--subframe-s={PERIOD_S} --horizon=1 --subcarrier-group={GROUP}"
    on_band = f"{send} {axes} --array={PANEL} {frame}"
    started = command(f"estimate {axes} --noise-power=0.1 --array=unknown", in_new_process)
    return {
        "command-start": Case("128-ports", started, nmse, rounds=0, has_own_process=True),
        "command-estimate": Case("paper-estimation", command("estimate"), nmse, rounds=1),
        "command-precode": Case("paper-precoding", command(send), rate, rounds=1),
        "command-urban": Case("urban-16", command(on_band), rate, rounds=0),
        "command-track": Case("track", command(f"{on_band} --track"), no_score, rounds=0),
        "command-large-file": Case(
            "many-vectors", command("estimate --model=lmmse"), nmse, rounds=0
        ),
    }


CASES = _paper_cases() | _wideband_cases() | _tracker_cases() | _command_cases()


def one_round(name: str, folder: Path) -> Side:
    """The mean processor time of the case's calls, their peak memory and their score."""
    case = CASES[name]
    srs_file, channel_file = files_of(case.link, folder)
    calls, answers, seconds = case.calls(srs_file), [], []

    def make_calls() -> None:
        for call in calls:
            start = _processor_seconds()
            answers.append(call())
            seconds.append(_processor_seconds() - start)

    peak_mb = peak_megabytes(make_calls)
    joined = torch.cat([_loaded(each) if isinstance(each, Path) else each for each in answers])
    channel = _loaded(channel_file)[case.first_sample :][: len(joined)]
    score = case.score(channel, joined.to(channel.dtype))
    return Side(sum(seconds) / len(calls), math.nan if case.has_own_process else peak_mb, score)


def warm_up(name: str, folder: Path) -> None:
    """The case's first call, which loads its weights."""
    case = CASES[name]
    case.calls(files_of(case.link, folder)[0])[0]()


def _loaded(file: Path) -> Tensor:
    return torch.from_numpy(np.load(file))


def _processor_seconds() -> float:
    """Those of this process, and of its children that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime
