"""Answering a file of SRS with a file of estimates or precoders, in the same order of axes."""

from pathlib import Path
from typing import Any

from pagnn_lightning.files.layout import Layout
from pagnn_lightning.files.reader import Channels
from pagnn_lightning.files.writer import check_output_path
from pagnn_lightning.receiver.downlink import antennas_and_streams
from pagnn_lightning.receiver.options import Options, completed
from pagnn_lightning.receiver.pipeline import Watch, execute
from pagnn_lightning.receiver.plan import Plan
from pagnn_lightning.receiver.read_file import InFile
from pagnn_lightning.receiver.tracker.along_file import FileTracker

ANSWER_NAMES = {"estimation": "estimate", "precoding": "precoder"}  # The output's variable.
_MAY_NAME_A_FILE = (
    "model",
    "array",
    "noise_power",
    "sounded",
    "horizon",
    "user_weights",
    "max_doppler_hz",
    "downlink_snr_db",
)


def check_output(output: Path, srs_file: Path, given: dict[str, Any]) -> None:
    """Refuse an output that can't be written, or that is the SRS's file or an option's."""
    inputs = [srs_file, *(given[name] for name in _MAY_NAME_A_FILE if name in given)]
    check_output_path(output, [Path(each).expanduser() for each in inputs])


def options_for_file(
    task: str, channels: Channels, given: dict[str, Any], is_tracked: bool
) -> Options:
    """The given options, with the defaults for this kind of file."""
    defaults = {}
    if channels.generator and task == "precoding":
        defaults["convention"] = "transpose"  # In every generator, users receive y = Hx.
    if is_tracked:
        defaults["model"] = "spectral-small"
    return completed(task, "command", defaults | given)


def write_answers(
    source: InFile, task: str, options: Options, plan: Plan, output: Path, watch: Watch = iter
) -> Layout:
    """Carry out a plan that was made for the source, and return the layout of what was written."""
    layout = _layout_of_answers(source, task, options)
    if task == "estimation" and plan.horizons:
        layout = layout.resized("subframe", len(plan.horizons))
    with source.writing(output, ANSWER_NAMES[task], layout) as store:
        execute(source, plan, store, watch)
    return layout


def write_tracked_answers(
    source: InFile, task: str, options: Options, output: Path, watch: Watch = iter
) -> Layout:
    """Write a tracker's answer after each sounding, and return the layout of what was written."""
    tracker = FileTracker(source, task, options)
    layout = _layout_of_answers(source, task, options)
    with source.writing(output, ANSWER_NAMES[task], layout) as store:
        tracker.run(store, watch)
    return layout


def _layout_of_answers(source: InFile, task: str, options: Options) -> Layout:
    """An estimate has the SRS's axes. A precoder has no subframes, and streams for antennas."""
    layout = source.channels.layout
    if task == "estimation":
        return layout
    return layout.without("subframe").with_streams(*antennas_and_streams(source, options))
