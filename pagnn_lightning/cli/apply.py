"""``pagnn estimate`` and ``pagnn precode``: a file of SRS in, a file of decisions out."""

import argparse
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import torch
from rich.console import Console
from rich.progress import Progress

from pagnn_lightning.checkpoints.loading import CLASSICAL
from pagnn_lightning.checkpoints.shipped import SHIPPED
from pagnn_lightning.files.generators import GENERATORS, UpaOrder
from pagnn_lightning.files.reader import Channels, open_channels
from pagnn_lightning.receiver.file_to_file import (
    ANSWER_NAMES,
    check_output,
    options_for_file,
    write_answers,
    write_tracked_answers,
)
from pagnn_lightning.receiver.options import Convention, Option, options_of
from pagnn_lightning.receiver.pipeline import Watch, prepare
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.read_file import InFile

TASKS = {"estimate": "estimation", "precode": "precoding"}
# Where an option's flag is not just its name. The second is how `pagnn fit` spells it.
_FLAGS = {"trust": ["--trust-checkpoint", "--trust_checkpoint"]}


def main(command: str, arguments: list[str]) -> None:
    """Go through the file twice: once to measure it, and once to run the model."""
    parser = _parser(command)
    flags = parser.parse_args(arguments)
    if not flags.output and not flags.dry_run:
        parser.error("the following arguments are required: --output")
    if flags.track and flags.dry_run:
        parser.error("--track makes its plans as it goes, so it has no --dry_run")
    task = TASKS[command]
    offered = options_of(task, "command")
    given = {name: value for name, value in vars(flags).items() if name in offered}
    if flags.output:
        check_output(flags.output, flags.file, given)
    with (
        _exiting_on_sigterm(),
        open_channels(
            flags.file,
            flags.axes,
            flags.variable,
            flags.layout,
            given.get("user_antennas"),
            by_sounding=flags.track,
        ) as channels,
    ):
        _apply(task, channels, given, flags)


def _apply(task: str, channels: Channels, given: dict[str, Any], flags: argparse.Namespace) -> None:
    if flags.axes or flags.layout:
        print(channels)
    else:
        print(channels, "That is the default order; --axes gives another.")
    options = options_for_file(task, channels, given, flags.track)
    source = InFile(channels, options, flags.upa_order)
    if flags.track:
        with _progress("Computing", source) as watch:
            layout = write_tracked_answers(source, task, options, flags.output, watch)
    else:
        with _progress("Measuring", source) as watch:
            plan = prepare(source, task, options, watch)
        if flags.dry_run:
            print(plan)
            return
        print(plan.table())
        with _progress("Computing", source) as watch:
            layout = write_answers(source, task, options, plan, flags.output, watch)
    print(f"Wrote {ANSWER_NAMES[task]} to {flags.output} ({layout}).")


def _parser(command: str) -> argparse.ArgumentParser:
    what = "Estimate the channel" if command == "estimate" else "Compute downlink precoders"
    task = TASKS[command]
    parser = argparse.ArgumentParser(
        f"pagnn {command}",
        description=f"{what} from received SRS.",
        epilog=f"The models are {', '.join([*SHIPPED, *CLASSICAL[task]])}.",
    )
    add = parser.add_argument
    add("file", type=Path, help="a .npy, .npz, .mat, HDF5 or .pt file")
    add("--output", type=_expanded_path, help="its extension picks the format")
    add("--dry_run", "--dry-run", action="store_true", help="show the plan, and write nothing")
    add("--track", action="store_true", help="answer after every subframe, with a ChannelTracker")
    add("--layout", choices=list(GENERATORS), help="take this generator's array as it comes")
    add("--axes", help="the axes in order, such as sample,antenna,user,subframe")
    add("--variable", help="the array to read, REAL,IMAG, or cells such as user{:}.channel")
    add(
        "--upa-order",
        choices=get_args(UpaOrder),
        help="which index of a UPA runs fastest (default: the layout's, or horizontal)",
    )
    noise = parser.add_mutually_exclusive_group()
    for name, option in options_of(task, "command").items():
        group = noise if name in ("noise_power", "snr_db") else parser
        spellings = _FLAGS.get(name, [f"--{name.replace('_', '-')}"])
        default = option.default_for(task)
        text = f"{option.help} {option.as_flag}"
        if default:
            text += f" (default: {default})"
        parsing = _parsing(name, option, default)
        group.add_argument(*spellings, dest=name, default=argparse.SUPPRESS, help=text, **parsing)
    return parser


def _parsing(name: str, option: Option, default: Any) -> dict[str, Any]:
    """How argparse is to read an option's flag."""
    if option.kind is bool:
        return {"action": "store_true" if default is False else argparse.BooleanOptionalAction}
    if name == "device":
        return {"type": _device}
    if name == "convention":
        return {"choices": get_args(Convention)}
    may_name_a_file = bool(option.as_flag) and option.kind is not int
    return {"type": str if may_name_a_file else option.kind, "required": name == "downlink_snr_db"}


def _expanded_path(text: str) -> Path:
    return Path(text).expanduser()


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise argparse.ArgumentTypeError(f"{name} is not a device of this machine") from error


@contextmanager
def _progress(label: str, source: InFile) -> Iterator[Watch]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task(label, total=None)

        def watch(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
            for chunk in chunks:
                yield chunk
                progress.update(bar, total=source.channels.layout.samples, advance=len(chunk.srs))

        yield watch


@contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Turn the signal into an exception, whose unwinding removes the unfinished output."""
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
