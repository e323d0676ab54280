"""``pagnn estimate`` and ``pagnn precode``: a file of SRS in, a file of decisions out."""

import argparse
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, get_args

import torch
from rich.console import Console
from rich.progress import Progress

from pagnn_lightning.checkpoints.loading import CLASSICAL
from pagnn_lightning.checkpoints.shipped import SHIPPED
from pagnn_lightning.files.generators import GENERATORS, UpaOrder
from pagnn_lightning.files.reader import Channels, open_channels
from pagnn_lightning.files.variables import shape_text
from pagnn_lightning.files.writer import check_output_path
from pagnn_lightning.receiver.options import Convention, completed, options_of
from pagnn_lightning.receiver.pipeline import Watch, execute, prepare
from pagnn_lightning.receiver.problem import antennas_and_streams
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.read_file import InFile
from pagnn_lightning.receiver.tracker.along_file import FileTracker

TASKS = {"estimate": "estimation", "precode": "precoding"}
NAMING_FILES = (
    "model",
    "array",
    "noise_power",
    "sounded",
    "user_weights",
    "max_doppler_hz",
    "downlink_snr_db",
)
FLAGS = {  # Where an option's flag is not just its name.
    "trust": ["--trust-checkpoint", "--trust_checkpoint"],
}


def main(command: str, arguments: list[str]) -> None:
    """Go through the file twice: once to measure it, and once to run the model."""
    parser = _parser(command)
    flags = parser.parse_args(arguments)
    if flags.output:
        named = (getattr(flags, key, "") for key in NAMING_FILES)
        check_output_path(flags.output, [Path(name).expanduser() for name in (flags.file, *named)])
    elif not flags.dry_run:
        parser.error("the following arguments are required: --output")
    if flags.track and flags.dry_run:
        parser.error("--track makes its plans as it goes, so it has no --dry_run")
    earlier = signal.signal(signal.SIGTERM, _exit)  # Unwinding removes the unfinished output.
    try:
        reading = flags.file, flags.axes, flags.variable, flags.layout
        with open_channels(*reading, getattr(flags, "user_antennas", None), flags.track) as opened:
            _apply(TASKS[command], opened, flags)
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _apply(task: str, channels: Channels, flags: argparse.Namespace) -> None:
    is_default = not (flags.axes or flags.layout)
    print(channels, *["That is the default order; --axes gives another."] * is_default)
    defaults = {"convention": "transpose"} if flags.layout else {}
    defaults |= {"model": "spectral-small"} if flags.track else {}
    offered = options_of(task, "command")
    options = {key: value for key, value in (defaults | vars(flags)).items() if key in offered}
    given = completed(task, "command", options)
    source = InFile(channels, given, flags.upa_order)
    run: Callable[..., None]
    if flags.track:
        run, layout = FileTracker(source, task, given).run, source.channels.layout
    else:
        with _progress("Measuring", source) as watch:
            plan = prepare(source, task, given, watch)
        print(plan if flags.dry_run else plan.table())
        run, layout = partial(execute, source, plan), source.channels.layout
        layout = layout.resized("subframe", len(plan.horizons)) if plan.horizons else layout
    if flags.dry_run:
        return
    name = "estimate" if task == "estimation" else "precoder"
    if task == "precoding":
        layout = layout.without("subframe").with_streams(*antennas_and_streams(source, given))
    with (
        source.writing(flags.output, name, layout) as store,
        _progress("Computing", source) as watch,
    ):
        run(store, watch)
    axes = f"{shape_text(layout.shape)} as {', '.join(layout.names)}"
    print(f"Wrote {name} to {flags.output} ({axes}).")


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
    add(
        "--output", type=lambda path: Path(path).expanduser(), help="its extension picks the format"
    )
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
    special: dict[str, dict[str, Any]] = {
        "downlink_snr_db": {"required": True},
        "convention": {"choices": get_args(Convention)},
        "device": {"type": _device},
    }
    for name, option in options_of(task, "command").items():
        default = option.default_for(task)
        text = f"{option.help} {option.as_flag}" + f" (default: {default})" * bool(default)
        how: dict[str, Any] = {
            "type": str if option.as_flag and option.kind is not int else option.kind
        }
        switch = "store_true" if default is False else argparse.BooleanOptionalAction
        how = {"action": switch} if option.kind is bool else how | special.get(name, {})
        names = FLAGS.get(name, [f"--{name.replace('_', '-')}"])
        group = noise if name in ("noise_power", "snr_db") else parser
        group.add_argument(*names, dest=name, default=argparse.SUPPRESS, help=text, **how)
    return parser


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


def _exit(number: int, frame: object) -> None:
    sys.exit(128 + number)
