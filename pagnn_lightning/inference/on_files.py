"""A model's decisions on a file of SRS, written to another in the same axis order."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from pagnn_lightning.files.layout import Layout
from pagnn_lightning.files.reader import Channels
from pagnn_lightning.files.writer import Output, writing
from pagnn_lightning.inference.runner import Runner, samples_per_chunk
from pagnn_lightning.inference.survey import Blocks

Advance = Callable[[int], None]  # Is told of each so many samples that are done.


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
            axes = zip(box, source.names, strict=True)
            kept = tuple(part for part, axis in axes if axis in layout.names)
            write(kept, layout.from_canonical(result, kept))
    return name, layout
