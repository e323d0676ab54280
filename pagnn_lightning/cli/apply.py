"""``pagnn estimate`` and ``pagnn precode``: a file of SRS in, a file of decisions out."""

import argparse
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress

from pagnn_lightning.files.generators import GENERATORS, UpaOrder
from pagnn_lightning.files.layout import SUBCARRIER
from pagnn_lightning.files.reader import Channels, open_channels
from pagnn_lightning.files.small import read_mask, read_numbers
from pagnn_lightning.files.variables import shape_text
from pagnn_lightning.files.writer import check_output_path
from pagnn_lightning.inference.bands import start_running
from pagnn_lightning.inference.geometry import array_spec
from pagnn_lightning.inference.levels import StatedLevels
from pagnn_lightning.inference.models import CLASSICAL, Model, load_for
from pagnn_lightning.inference.on_files import Advance, arranged, blocks_of, write_decisions
from pagnn_lightning.inference.runner import Convention, Runner, Stated
from pagnn_lightning.inference.shipped import SHIPPED
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.setting import Setting

TASKS = {"estimate": "estimation", "precode": "precoding"}
LINK = ("downlink_snr_db", "horizon", "subframe_s")
RECEIVED = {
    "hermitian": "User k receives hₖᴴv. If yours receive y = Hx, add --convention transpose.",
    "transpose": "User k receives hₖᵀv, as in y = Hx. For hₖᴴv, add --convention hermitian.",
}


def main(command: str, arguments: list[str]) -> None:
    """Go through the file twice: once to measure it, and once to run the model."""
    options = _parser(command).parse_args(arguments)
    inputs = [
        options.file,
        options.model,
        options.array or "",
        options.noise_power or "",
        options.sounded or "",
    ]
    options.output = options.output.expanduser()
    check_output_path(options.output, [Path(name).expanduser() for name in inputs])
    earlier = signal.signal(signal.SIGTERM, _exit)  # Unwinding removes the unfinished output.
    try:
        with open_channels(options.file, options.axes, options.variable, options.layout) as opened:
            _apply(TASKS[command], opened, options)
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _apply(task: str, channels: Channels, options: argparse.Namespace) -> None:
    is_default = not (options.axes or options.layout)
    print(channels, *["That is the default order; --axes gives another."] * is_default)
    spec, polarizations = channels.ports.panel(array_spec(options.array, channels.path))
    ports, users, subframes = channels.layout.sizes
    subcarriers, group = channels.layout.size(SUBCARRIER), options.subcarrier_group
    load = partial(
        load_for,
        options.model,
        task,
        ports // polarizations,
        spec,
        options.spacing_wavelengths,
        options.trust_checkpoint,
        options.row_spacing_wavelengths,
        predicts=(predicts := task == "estimation" and options.horizon != 0),
    )
    is_wideband = subcarriers > 1 and load(is_wideband=True)[0].policy.is_wideband
    sounded = options.sounded and read_mask(options.sounded, subcarriers, channels.path)
    channels, noise_power = arranged(
        channels, _noise_power(options, channels), sounded, is_wideband, group != 1
    )
    band = Band(subcarriers, subcarrier_group=group) if channels.layout.is_wideband else None
    model, array = load(is_wideband=bool(band))
    link = {key: value for key, value in vars(options).items() if key in LINK}
    order = channels.ports.order(array, polarizations, options.upa_order)
    stated = Stated(
        StatedLevels(noise_power, options.snr_db, options.channel_power),
        options.max_doppler_hz,
        options.convention or ("transpose" if options.layout else "hermitian"),
        polarizations,
        channels.layout.size("sample") * users,
        fills_in=channels.sounded is not None,
    )

    def start(used: Model) -> Runner:
        with _progress("Measuring", channels) as advance:
            setting = Setting(array, users, subframes, band=band, is_prediction=predicts, **link)
            return Runner(
                used, setting, blocks_of(channels, order, advance), stated, options.device
            )

    runner = start_running(model, array, start)
    _describe(runner)
    with _progress("Computing", channels) as advance:
        name, layout = write_decisions(channels, order, runner, options.output, advance)
    axes = f"{shape_text(layout.shape)} as {', '.join(layout.names)}"
    print(f"Wrote {name} to {options.output} ({axes}).")


def _parser(command: str) -> argparse.ArgumentParser:
    what = "Estimate the channel" if command == "estimate" else "Compute downlink precoders"
    parser = argparse.ArgumentParser(f"pagnn {command}", description=f"{what} from received SRS.")
    parser.set_defaults(convention=None, subcarrier_group=1)
    add = parser.add_argument
    names = ", ".join([*SHIPPED, *CLASSICAL[TASKS[command]]])
    add("file", type=Path, help="a .npy, .npz, .mat, HDF5 or .pt file")
    add("--output", type=Path, required=True, help="its extension picks the format")
    add("--model", default="adaptive", help=f"{names}, or a checkpoint (default: %(default)s)")
    noise = parser.add_mutually_exclusive_group()
    noise.add_argument("--snr-db", type=float, help="mean channel power over the noise power")
    noise.add_argument(
        "--noise-power",
        help="per complex entry, in the file's units: a number, or a file or variable with one "
        "for each sample or user (default: measured)",
    )
    add("--channel-power", type=float, help="per entry (default: estimated from the whole file)")
    add(
        "--sounded",
        help="the subcarriers that hold SRS, as slices such as 0::4, or a file or variable of "
        "zeros and ones; the others are filled in (default: zero or NaN ones stay so)",
    )
    add(
        "--horizon",
        type=int,
        default=0 if command == "estimate" else 2,
        help="predict so many subframes past the last sounded one (default: %(default)s)",
    )
    add("--subframe-s", type=float, default=Setting.subframe_s, help="its duration (0.001)")
    add(
        "--max-doppler-hz",
        type=float,
        help="0 for a still channel (default: the paper's 97.3, unless the SRS contradicts it)",
    )
    if command == "precode":
        add("--downlink-snr-db", type=float, required=True, help="at the mean channel power")
        add("--subcarrier-group", type=int, help="neighbours that share a precoder (default: 1)")
        add(
            "--convention",
            choices=get_args(Convention),
            help="transpose if users receive y = Hx (default: the layout's, or hermitian)",
        )
    add("--layout", choices=list(GENERATORS), help="take this generator's array as it comes")
    add("--axes", help="the axes in order, such as sample,antenna,user,subframe")
    add("--variable", help="the array to read, REAL,IMAG, or cells such as user{:}.channel")
    add(
        "--array",
        help="ula, upa:RxC, upa:RxCx2, unknown, or a file or variable of x, y, z positions in "
        "wavelengths (default: the file's rows and columns, or the checkpoint's, or ula)",
    )
    add(
        "--spacing-wavelengths",
        "--spacing",
        type=float,
        help="of a ULA or a UPA (default: the checkpoint's, or 0.5)",
    )
    add("--row-spacing-wavelengths", type=float, help="of a UPA's rows, if it is another")
    add(
        "--upa-order",
        choices=get_args(UpaOrder),
        help="which index of a UPA runs fastest (default: the layout's, or horizontal)",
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


def _noise_power(options: argparse.Namespace, channels: Channels) -> np.ndarray | None:
    if options.noise_power is None:
        return None
    with suppress(ValueError):
        return np.array(float(options.noise_power))
    return read_numbers(options.noise_power, channels.path)


def _describe(runner: Runner) -> None:
    levels, link = runner.levels, runner.setting
    origin = f", measured (an SNR of {levels.snr_db:.1f} dB)" * levels.is_measured
    mean = "mean " * (levels.each is not None)
    print(
        f"The array is {link.array}. Channel power {levels.channel_power:.4g}, "
        f"{mean}noise power {levels.noise_power:.4g}{origin}."
    )
    if runner.model.policy.is_wideband:
        print(f"Each user's {link.subcarriers:,} subcarriers are estimated together.")
    if runner.model.needs_doppler:
        verb = "Predicting" if link.is_prediction else "Precoding"
        print(
            f"{verb} for {link.horizon} subframes after the file's last, at a Doppler shift of "
            f"up to {link.max_doppler_hz:.3g} Hz."
        )
    if runner.model.policy.task == "precoding":
        print(f"The convention is {runner.stated.convention}. {RECEIVED[runner.stated.convention]}")


@contextmanager
def _progress(label: str, channels: Channels) -> Iterator[Advance]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task(label, total=channels.layout.samples)
        yield lambda samples: progress.advance(bar, samples)


def _exit(number: int, frame: object) -> None:
    sys.exit(128 + number)
