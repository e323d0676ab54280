"""``pagnn estimate`` and ``pagnn precode``: a file of SRS in, a file of decisions out."""

import argparse
import signal
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.reader import Channels, element_order, open_channels
from pagnn_lightning.files.variables import shape_text
from pagnn_lightning.files.writer import Output, check_output_path, writing
from pagnn_lightning.inference.levels import Levels, Received
from pagnn_lightning.inference.models import CLASSICAL, load_model
from pagnn_lightning.inference.runner import PAPER_DOPPLER_HZ, Runner, at_doppler, samples_per_chunk
from pagnn_lightning.inference.shipped import SHIPPED
from pagnn_lightning.radio.arrays import AntennaArray, antennas_in, make_array
from pagnn_lightning.radio.setting import Setting

TASKS = {"estimate": "estimation", "precode": "precoding"}
LINK = ("downlink_snr_db", "horizon", "subframe_s")


def main(command: str, arguments: list[str]) -> None:
    """Go through the file twice: once for its power, and once to run the model."""
    options = _parser(command).parse_args(arguments)
    output = options.output.expanduser()
    check_output_path(output, [options.file.expanduser(), Path(options.model).expanduser()])
    earlier = signal.signal(signal.SIGTERM, _exit)  # Unwinding removes the unfinished output.
    try:
        with open_channels(options.file, options.axes, options.variable) as channels:
            print(
                channels, *["That is the default order; --axes gives another."] * (not options.axes)
            )
            array = _array(channels, options.array)
            setting = Setting(array, *channels.layout.sizes[1:])
            if command == "precode":
                link = {key: getattr(options, key) for key in LINK}
                setting = at_doppler(replace(setting, **link), options.max_doppler_hz)
            model = load_model(options.model, TASKS[command], array, options.trust_checkpoint)
            runner = Runner(model, setting, _levels(channels, options), options.device)
            _write(channels, runner, element_order(array, options.upa_order), output)
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _parser(command: str) -> argparse.ArgumentParser:
    what = "Estimate the channel" if command == "estimate" else "Compute downlink precoders"
    parser = argparse.ArgumentParser(f"pagnn {command}", description=f"{what} from received SRS.")
    add = parser.add_argument
    names = ", ".join([*SHIPPED, *CLASSICAL[TASKS[command]]])
    add("file", type=Path, help="a .npy, .npz, .mat, HDF5 or .pt file")
    add("--output", type=Path, required=True, help="its extension picks the format")
    add("--model", default="adaptive", help=f"{names}, or a checkpoint (default: %(default)s)")
    noise = parser.add_mutually_exclusive_group(required=True)
    noise.add_argument("--snr-db", type=float, help="mean channel power over the noise power")
    noise.add_argument("--noise-power", type=float, help="per complex entry, in the file's units")
    add("--channel-power", type=float, help="per entry (default: estimated from the whole file)")
    if command == "precode":
        add("--downlink-snr-db", type=float, required=True, help="at the mean channel power")
        add(
            "--max-doppler-hz",
            type=float,
            default=PAPER_DOPPLER_HZ,
            help="0 for a channel that stands still (default: %(default).1f, the paper's)",
        )
        add("--horizon", type=int, default=2, help="subframes after the last sounded one (2)")
        add("--subframe-s", type=float, default=0.001, help="a subframe's duration (0.001)")
    add("--axes", help="the axes in order, such as sample,antenna,user,subframe")
    add("--variable", help="the array to read, or REAL,IMAG")
    add("--array", default="ula", help="ula (the default) or upa:RxC")
    add(
        "--upa-order",
        choices=["horizontal", "vertical"],
        default="horizontal",
        help="which index of a UPA runs fastest along the antenna axis (default: %(default)s)",
    )
    add("--device", type=_device, default="cpu", help="such as cuda (default: %(default)s)")
    add(
        "--trust-checkpoint",
        "--trust_checkpoint",
        action="store_true",
        help="let the checkpoint name a class outside this package, which can run any code",
    )
    return parser


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise argparse.ArgumentTypeError(f"{name} is not a device of this machine") from error


def _array(channels: Channels, spec: str) -> AntennaArray:
    antennas = channels.layout.size("antenna")
    if (fixed := antennas_in(spec)) not in (None, antennas):
        raise InputError(
            f"{channels.path} has {antennas} antennas, but --array {spec} has {fixed}; correct "
            "--array or the order of --axes."
        )
    return make_array(spec, antennas)


def _levels(channels: Channels, options: argparse.Namespace) -> Levels:
    def blocks() -> Iterator[np.ndarray]:
        for _, block in channels.blocks():
            yield block
            progress.advance(bar, len(block))

    with _progress() as progress:
        bar = progress.add_task("Checking", total=channels.layout.samples)
        received = Received.measure(blocks())
    if options.snr_db is None:
        levels = Levels.from_noise_power(received, options.noise_power, options.channel_power)
    else:
        levels = Levels.from_snr(received, options.snr_db, options.channel_power)
    print(f"Channel power {levels.channel_power:.4g}, noise power {levels.noise_power:.4g}.")
    return levels


def _write(channels: Channels, runner: Runner, order: np.ndarray, path: Path) -> None:
    source = channels.layout
    link = runner.setting if runner.model.policy.task == "precoding" else None
    if link and runner.model.policy.method in ("adaptive", "wiener"):
        print(
            f"Precoding for {link.horizon} subframes after the file's last, at a Doppler shift of "
            f"up to {link.max_doppler_hz:.3g} Hz (use --max-doppler-hz 0 for a static channel)."
        )
    name, decide = ("precoder", runner.precode) if link else ("estimate", runner.estimate)
    layout = source.without("subframe") if link else source
    dtype = np.dtype(np.complex64 if channels.variable.dtype.itemsize <= 8 else np.complex128)
    size = samples_per_chunk(runner.setting)
    output = Output(name, layout.shape, dtype, channels.variable.is_fortran)
    with writing(path, output) as write, _progress() as progress:
        bar = progress.add_task("Computing", total=source.samples)
        for box, block in channels.blocks():
            result = np.empty((len(block), *layout.sizes), dtype)
            for first in range(0, len(block), size):
                chunk = block[first : first + size, order]
                result[first : first + size, order] = decide(chunk)
                progress.advance(bar, len(chunk))
            kept = tuple(
                part for part, axis in zip(box, source.names, strict=True) if axis in layout.names
            )
            write(kept, layout.from_canonical(result, kept))
    print(f"Wrote {name} to {path} ({shape_text(layout.shape)} as {', '.join(layout.names)}).")


def _progress() -> Progress:
    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)


def _exit(number: int, frame: object) -> None:
    sys.exit(128 + number)
