"""A tracker along the subframes of a file, in memory that does not grow with their number."""

import math
from collections.abc import Callable
from typing import Any

import torch

from pagnn_lightning.errors import InputError
from pagnn_lightning.files.layout import SOUNDING
from pagnn_lightning.radio.array_specs import make_array
from pagnn_lightning.radio.arrays import DualPolarizedArray, UniformArray, UnknownArray
from pagnn_lightning.receiver.options import Options
from pagnn_lightning.receiver.pipeline import Watch
from pagnn_lightning.receiver.read_file import InFile
from pagnn_lightning.receiver.tracker.channel_tracker import ChannelTracker

_OF_THE_TRACKER = ("subframe_s", "channel_power")
_OF_A_PRECODER = ("streams", "objective", "constraint", "convention", "subcarrier_group")


class FileTracker:
    """Gives each sample of a file that was opened ``by_sounding`` a tracker of its own."""

    def __init__(self, source: InFile, task: str, given: Options) -> None:
        self.source, self.task, self.given = source, task, given
        source.arrange(source.has_subcarriers)
        spacings: Any = given["spacing_wavelengths"] or 0.5, given["row_spacing_wavelengths"]
        array = make_array(source.array or "ula", source.antennas, *spacings)  # type: ignore[arg-type]
        source.order_ports(array)
        if source.polarizations == 2 and isinstance(array, UniformArray):
            array = DualPolarizedArray(array)
        elif source.polarizations > 1:
            array = UnknownArray(source.polarizations * array.antennas)
        if given["snr_db"] is not None or given["trust"] or str(given["device"]) != "cpu":
            raise InputError("--track takes no --snr-db, --trust-checkpoint or --device.")
        if source.has_subcarriers and not source.band:
            raise InputError(
                "--track needs one noise power, and a sounding within the size limits."
            )
        if source.port_noise is not None:
            raise InputError("--track takes one noise power for all ports, or none.")
        if len(source.horizons) > 1:
            raise InputError("--track takes one horizon.")
        named: Any = given
        self.options = {name: named[name] for name in _OF_THE_TRACKER} | {
            "array": array,
            "noise_power": source.noise_power,
            "max_doppler_hz": source.tables.get("max_doppler_hz"),
            "user_antennas": given["user_antennas"] or 1,
            "check": given["check"],
        }
        self.options |= {"model": given["model"]}

    def run(self, store: Callable[..., None], watch: Watch = iter) -> None:
        """Store for each sounding the answer that was known right after it."""
        layout, trackers = self.source.channels.layout, {}
        length = layout.size(SOUNDING)
        step = math.prod(
            layout.sample_shape[layout.sample_axes.index(layout.names.index(SOUNDING)) + 1 :]
        )
        for block in self.source.blocks():
            answers = []
            for chunk in watch(block.split(1)):
                time = int(layout.index_along(SOUNDING, chunk.samples)[0])
                if (sample := int(chunk.samples[0]) - time * step) not in trackers:
                    trackers[sample] = ChannelTracker(**self.options)
                tracker = trackers[sample] if time + 1 < length else trackers.pop(sample)
                sounding = chunk.srs[0, :, :, 0]
                tracker.update(sounding if self.source.band else sounding.squeeze(-1))
                answers.append(self._answer(tracker)[None, :, :, None])
            store(block, torch.cat(answers))

    def _answer(self, tracker: ChannelTracker) -> Any:
        (horizon,), tables, named = self.source.horizons, self.source.tables, dict(self.given)
        if self.task == "estimation":
            return tracker.predict(horizon)
        options: Any = {name: named[name] for name in _OF_A_PRECODER}
        return tracker.precode(
            tables["downlink_snr_db"], horizon, user_weights=tables.get("user_weights"), **options
        )
