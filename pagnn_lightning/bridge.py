"""The classes that need both the training framework and the receiver.

``SRSFile`` trains on a recording that the receiver has measured and corrected, and the pipeline
policies let a study score the receiver. Users and stored configs name them as members of ``data``
and ``tasks``, which import this module only when one of them is asked for.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.checkpoints.loading import CLASSICAL
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.checkpoints.shipped import SHIPPED, files_of
from pagnn_lightning.configurable import import_class
from pagnn_lightning.data.channel_files.source import ChannelFile
from pagnn_lightning.data.channel_files.tracks import ANTENNA, USER, Tracks
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError, OutOfRangeWarning, check_positive, warn_out_of_range
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.precoder import SOLVER_INPUTS, Precoder
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.setting import CHUNK_ENTRIES, Setting
from pagnn_lightning.radio.sounding import snr_db_at
from pagnn_lightning.receiver.api import estimate, precode
from pagnn_lightning.receiver.hardware import Hardware, find_hardware
from pagnn_lightning.receiver.measure import Statistics, measure
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.powers import Powers, UnmeasurableNoise, choose_powers
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.timing import (
    Timing,
    aligned,
    filled_in_time,
    measure_timing,
    note_timing,
    without_missed,
)
from pagnn_lightning.receiver.view import View

MAX_GAPS = 0.02  # Of the subcarriers that are in use. Rounded SRS is zero on a few by chance.
MEASURED_SUBFRAMES = 32  # A longer track is measured in pieces.


class SRSFile(ChannelFile):
    """Noisy SRS from a file, which is read into memory. No noise is added.

    It is read and split as :class:`ChannelFile` is, and scaled so that the channel within it has a
    mean power of 1. A test file is measured by itself, and scaled to the same noise power.

    Args:
        path: A .npy, .npz, .mat, HDF5 or .pt file.
        axes: Its axes in order, such as sample,user,antenna.
        noise_power: The variance of one complex entry, in the file's units. By default it is
            measured.
        snr_db: The mean channel power over the noise power, in place of ``noise_power``.
        check: Take out the impairments that ``estimate`` and ``precode`` would.
    """

    def __init__(
        self,
        path: str,
        axes: str | None = None,
        *,
        noise_power: float | None = None,
        snr_db: float | None = None,
        check: bool = True,
        **kwargs: Any,
    ) -> None:
        if noise_power is not None and snr_db is not None:
            raise InputError("Give a recording's noise_power or its snr_db, not both.")
        if kwargs.get("normalization", "dataset") != "dataset":
            raise InputError(
                "Scaling each user of a recording would give each another noise power."
            )
        check_positive(noise_power=1 if noise_power is None else noise_power)
        super().__init__(path, axes, **kwargs)
        self._given, self._is_checked = (noise_power, snr_db), check
        self._powers: Powers | None = None

    def is_recording(self, split: Split) -> bool:
        return True

    def check(self, setting: Setting) -> None:
        if self.is_static() and len(setting.subframe_numbers) > 1:
            raise InputError(
                f"{self.path} has one subframe, but this frame needs "
                f"{setting.subframe_numbers[-1]}; name its subframe axis, or estimate one subframe."
            )
        if setting.has_feedback:
            raise InputError("Link adaptation needs the true channel, which a recording lacks.")
        super().check(setting)
        if setting.band:
            for tracks in self._files:
                _check_subcarriers(tracks, setting.band)

    def own_snr_db(self, setting: Setting) -> float:
        if self._powers is None:
            for tracks in self._files:
                self._correct(tracks, setting)
        assert self._powers is not None
        return self._powers.snr_db

    def _correct(self, tracks: Tracks, setting: Setting) -> None:
        """Measure one file, and take out its receiver's faults. The first file sets the SNR."""
        notes, hardware = Notes(), Hardware()
        seen = self._measure(tracks, setting.array)
        if self._is_checked:
            hardware = find_hardware(seen.subsample.srs, setting.array, notes)
        if hardware.changes_srs:
            self._change(tracks, setting.array, lambda block: hardware.removed(block.srs))
            seen = self._measure(tracks, setting.array)
        seen = replace(seen, filtered_noise=hardware.filtered_noise)
        powers = self._chosen(tracks, seen, notes)
        self._powers = self._powers or powers
        self._even_out(tracks, setting, powers, seen.subsample, notes)
        for message in notes.warnings:
            warn_out_of_range(message)

    def _measure(self, tracks: Tracks, array: AntennaArray) -> Statistics:
        pieces = 1 if self._legacy else math.ceil(tracks.subframes / MEASURED_SUBFRAMES)
        blocks = (_in_pieces(block, pieces) for block in self._blocks(tracks, array))
        return measure(blocks, [View(array)])[0]

    def _chosen(self, tracks: Tracks, seen: Statistics, notes: Notes) -> Powers:
        path = tracks.ports.path
        try:
            powers = choose_powers(seen, notes, *self._given)
        except UnmeasurableNoise:
            raise InputError(
                f"The noise power of {path} can't be measured, since its SRS has no floor to "
                "read it from; give --data.source.noise_power or --data.source.snr_db."
            ) from None
        if not powers.noise_power:
            raise InputError(f"{path} has no noise; read true channels with ChannelFile.")
        return powers

    def _even_out(
        self, tracks: Tracks, setting: Setting, powers: Powers, subsample: Chunk, notes: Notes
    ) -> None:
        """Scale the channel to a power of 1. To look ahead, also align each user's soundings."""
        assert self._powers is not None
        noise_amplitude = self._powers.noise_amplitude / math.sqrt(self._powers.channel_power)

        def in_noise_units(block: Chunk) -> Tensor:
            return block.srs / (powers.gains(block) * powers.noise_amplitude)

        timing = Timing()
        if self._is_checked and setting.horizon:
            link = replace(setting, subframes=subsample.srs.shape[Axis.SUBFRAME], impairments=None)
            # A track's pieces show the same users, whose own Doppler shifts are no offset.
            users = math.inf if self._legacy else tracks.origin_count * tracks.users
            timing = measure_timing(in_noise_units(subsample), powers, link, users, True)
            note_timing(timing, link, notes, is_expected=False)

        def evened(block: Chunk) -> Tensor:
            srs = in_noise_units(block)
            srs = aligned(without_missed(srs) if timing.has_empty else srs, timing.jumps)
            srs = filled_in_time(srs, hops=False) if timing.misses else srs
            return srs * (float(tracks.unit) * noise_amplitude)

        self._change(tracks, setting.array, evened)

    def _change(
        self, tracks: Tracks, array: AntennaArray, change: Callable[[Chunk], Tensor]
    ) -> None:
        places = self._port_order(tracks, array).argsort()
        for block in self._blocks(tracks, array):
            values = (change(block) / float(tracks.unit)).numpy().swapaxes(ANTENNA, USER)
            shape = (len(values), *tracks.values.shape[1:])
            tracks.values[block.samples] = values[:, :, places].reshape(shape)
        self._pools.clear()

    def _blocks(self, tracks: Tracks, array: AntennaArray) -> Iterator[Chunk]:
        """The whole file in its own units, as SRS is measured."""
        size = max(1, CHUNK_ENTRIES // tracks.values[0].size)
        order = self._port_order(tracks, array)
        for first in range(0, len(tracks.values), size):
            block = tracks.values[first : first + size, :, order].swapaxes(ANTENNA, USER)
            srs = torch.from_numpy(block.astype(np.complex128) * tracks.unit)
            yield Chunk(first + np.arange(len(block)), srs)

    def _scaling(self) -> str:
        powers = self._powers
        if powers is None:
            return "Its noise is not yet known."
        how = ", measured" if powers.is_measured else ""
        return (
            f"Its noise power is {powers.noise_power:.4g}{how}, which is an SNR of "
            f"{powers.snr_db:.1f} dB. No true channel is known."
        )

    def _covariance_along(self, axis: int, training: np.ndarray) -> Tensor:
        assert self._powers is not None
        noise_power = self._powers.noise_power / self._powers.channel_power
        strengths, modes = torch.linalg.eigh(super()._covariance_along(axis, training))
        return modes * (strengths - noise_power).clamp(min=0) @ modes.mH


def _check_subcarriers(tracks: Tracks, band: Band) -> None:
    is_active = np.compress(band.used.numpy(), tracks.values.any(ANTENNA), -1)
    if is_active[is_active.any(-1)].mean() < 1 - MAX_GAPS:
        raise InputError(
            f"Some users in {tracks.ports.path} lack subcarriers that others have; save only each "
            "user's own, side by side."
        )


def _in_pieces(block: Chunk, count: int) -> Chunk:
    """With each sample's track cut into so many equal pieces, which are samples."""
    length = block.srs.shape[Axis.SUBFRAME] // count
    pieces = block.srs.unfold(Axis.SUBFRAME, length, length).narrow(Axis.SUBFRAME, 0, count)
    # From [sample, antenna, user, piece, subcarrier, subframe].
    srs = pieces.movedim((Axis.SUBFRAME, -1), (1, Axis.SUBFRAME + 1)).flatten(0, 1)
    return Chunk(np.add.outer(count * block.samples, np.arange(count)).ravel(), srs)


class Pipeline(Policy):
    """One call of ``estimate`` or ``precode`` for each batch, with its warnings silenced.

    The call is given what a user knows of their link: the array, the pilots and the timing. It is
    also given the channel power, which the downlink SNR is relative to.

    Args:
        model: The name of shipped weights or of a classical method.
        gives_noise: Whether it is given the noise power too, or has to measure it.
        gives_doppler: Likewise for the largest Doppler shift.
        check: As for those functions.
        estimator: For a precoder, a model whose estimate of the last subframe replaces the SRS.
    """

    def __init__(
        self,
        model: str = "adaptive",
        gives_noise: bool = False,
        gives_doppler: bool = False,
        check: bool | None = None,
        estimator: str | None = None,
    ) -> None:
        super().__init__()
        names = [*SHIPPED, *CLASSICAL[self.task]]
        if model not in names:
            raise InputError(
                f"The pipeline's model must be one of {', '.join(names)}, not {model}."
            )
        is_known = estimator in (*SHIPPED, *CLASSICAL["estimation"])
        if estimator is not None and not (is_known and self.task == "precoding"):
            raise InputError(f"The estimator of a pipeline for {self.task} can't be {estimator}.")
        self.model, self.gives_noise, self.gives_doppler = model, gives_noise, gives_doppler
        self.check, self.estimator = check, estimator
        self.name_variant(given_noise=gives_noise, given_doppler=gives_doppler)

    def loaded_parts(self) -> list[Path | type]:
        """All that its models' names can stand for, since the SRS decides among them."""
        parts: list[Path | type] = []
        for name, task in ((self.model, self.task), (self.estimator, "estimation")):
            if name in CLASSICAL[task]:
                parts.append(type(CLASSICAL[task][name]()))
            elif name:
                files = files_of(name, task)
                parts += files
                parts += [import_class(read_saved(f).policy_config["class_path"]) for f in files]
        predictors = [part.predictor_class for part in parts if hasattr(part, "predictor_class")]
        return parts + predictors

    def adapter(self, observation: Observation) -> None:
        """The pipeline takes any SRS whole."""

    def forward(self, observation: Observation) -> Tensor:
        doppler_hz = observation.doppler / observation.subframe_s
        with warnings.catch_warnings(action="ignore", category=OutOfRangeWarning):
            return self._answer(
                observation,
                model=self.model,
                noise_power=observation.noise_power if self.gives_noise else None,
                max_doppler_hz=doppler_hz if self.gives_doppler else None,
                channel_power=1.0,
                check=self.check,
                user_antennas=observation.user_antennas,
                array=observation.array,
                sounded=observation.sounded,
                horizon=observation.horizon,
                subframe_s=observation.subframe_s,
            )

    def _answer(self, observation: Observation, **options: Any) -> Tensor:
        raise NotImplementedError


class PipelineEstimator(Pipeline, Estimator):
    method = "pipeline"

    def _answer(self, observation: Observation, **options: Any) -> Tensor:
        result: Tensor = estimate(observation.srs, **options)
        return result.expand_as(observation.srs)  # A prediction stands in every subframe.


class PipelinePrecoder(Pipeline, Precoder):
    method = "pipeline"
    uses = (*Precoder.uses, *SOLVER_INPUTS)

    def _answer(self, observation: Observation, **options: Any) -> Tensor:
        srs, snr_db = observation.srs, snr_db_at(observation.downlink_noise_power)
        if self.estimator:
            last = None if observation.sounded is None else observation.mask()[0, 0, :, -1]
            srs = estimate(
                srs[:, :, :, -1:],
                **options | {"model": self.estimator, "horizon": 0, "sounded": last},
            )
            options |= {"sounded": None, "noise_power": 0.0}
        options |= vars(self.problem_in(observation)) | {"user_weights": observation.weight_table()}
        options |= {
            "subcarrier_group": observation.subcarrier_group,
            "streams": observation.streams,
        }
        if observation.user_downlink_noise_power is None:
            return precode(srs, downlink_snr_db=snr_db, **options)
        # Each user reports its own SNR.
        snrs = observation.own_powers() / observation.table("downlink_noise_power")
        snrs_db = 10 * snrs[:, :: observation.user_antennas].log10()
        return precode(srs, downlink_snr_db=snrs_db, **options)


# A config names a class by its module.
SRSFile.__module__ = "pagnn_lightning.data"
PipelineEstimator.__module__ = PipelinePrecoder.__module__ = "pagnn_lightning.tasks"
