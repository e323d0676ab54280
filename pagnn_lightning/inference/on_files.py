"""A model's decisions on a file of SRS, written to another in the same axis order."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from pagnn_lightning.errors import InputError, warn_out_of_range
from pagnn_lightning.files.layout import SUBCARRIER, Layout
from pagnn_lightning.files.reader import Channels
from pagnn_lightning.files.writer import Output, writing
from pagnn_lightning.inference.noise_tables import noise_table
from pagnn_lightning.inference.runner import Runner, samples_per_chunk
from pagnn_lightning.inference.survey import Blocks

Advance = Callable[[int], None]  # Is told of each so many samples that are done.


def arranged(
    channels: Channels,
    noise: np.ndarray | None,
    sounded: np.ndarray | None,
    is_wideband: bool,
    is_grouped: bool = False,
) -> tuple[Channels, float | np.ndarray | None]:
    """The file with a sample's subcarriers together if that can be, and its noise powers to match.

    It can't be beyond the limits, or if the noise differs from one subcarrier to the next.

    Args:
        channels: The file, with subcarriers counting as samples.
        noise: The stated noise powers, in any shape.
        sounded: The stated mask, which needs them together.
        is_wideband: Whether the model would gain by that.
        is_grouped: Whether subcarriers share a precoder, which needs them together too.
    """

    def with_table(read: Channels) -> tuple[Channels, float | np.ndarray | None]:
        return read, None if noise is None else noise_table(noise, read.layout)

    if sounded is not None or is_grouped:
        return with_table(channels.as_wideband(sounded))
    layout = channels.layout
    if not is_wideband or layout.names.count(SUBCARRIER) != 1 or layout.size(SUBCARRIER) == 1:
        return with_table(channels)
    try:
        together = channels.as_wideband()
    except InputError as limit:
        warn_out_of_range(f"Each subcarrier is estimated by itself, since {limit}")
        return with_table(channels)
    try:
        _, table = with_table(channels)
    except InputError:
        return with_table(together)
    if not isinstance(table, np.ndarray):
        return together, table
    axis = layout.sample_axes.index(layout.names.index(SUBCARRIER))
    each = table.reshape(*layout.sample_shape, -1)
    if np.ptp(each, axis).any():
        return channels, table
    return together, each.take(0, axis).reshape(together.layout.samples, -1)


def blocks_of(channels: Channels, ports: np.ndarray, advance: Advance) -> Blocks:
    """Passes over a file, with its antennas in the order ``ports``."""

    def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for box, block in channels.blocks():
            yield channels.layout.samples_in(box), block[:, ports]
            advance(len(block))

    return blocks


def write_decisions(
    channels: Channels, ports: np.ndarray, runner: Runner, path: Path, advance: Advance
) -> tuple[str, Layout]:
    """Write the estimates or the precoders, and return the name and the layout that they have."""
    source, size = channels.layout, samples_per_chunk(runner.setting)
    name, decide, layout = "estimate", runner.estimate, source
    if runner.model.policy.task == "precoding":
        name, decide, layout = "precoder", runner.precode, source.without("subframe")
    elif runner.setting.is_prediction:
        layout = source.with_one("subframe")
    dtype = np.dtype(np.complex64 if channels.variable.dtype.itemsize <= 8 else np.complex128)
    with writing(path, Output(name, layout.shape, dtype, channels.variable.is_fortran)) as write:
        for box, block in channels.blocks():
            samples = source.samples_in(box)
            result = np.full((len(block), *layout.sizes), complex(np.nan, np.nan), dtype)
            used = np.flatnonzero(channels.is_used(samples))
            for first in range(0, len(used), size):
                rows = used[first : first + size]
                result[np.ix_(rows, ports)] = decide(samples[rows], block[np.ix_(rows, ports)])
                advance(len(rows))
            if layout.is_wideband and channels.unused.any():
                result[..., channels.unused] = complex(np.nan, np.nan)
            kept = tuple(
                slice(0, layout.size(axis)) if axis == "subframe" else part
                for part, axis in zip(box, source.names, strict=True)
                if axis in layout.names
            )
            write(kept, layout.from_canonical(result, kept))
    return name, layout
