"""The classes that need both the training framework and the receiver.

``SRSFile`` trains on a recording that the receiver has measured and corrected, and the pipeline
policies let a study score the receiver. Users and stored configs name them as members of ``data``
and ``tasks``, which import this module only when one of them is asked for.
"""

import math
import warnings
from collections.abc import Callable, Iterator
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
from pagnn_lightning.receiver.findings import Findings
from pagnn_lightning.receiver.inspection import Inquiry, inspect
from pagnn_lightning.receiver.measure import measure
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.powers import Powers, Stated
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.timing import Lookahead, filled_in_time

MAX_GAPS = 0.02  # Of the subcarriers that are in use. Rounded SRS is zero on a few by chance.
MEASURED_SUBFRAMES = 32  # A longer track is measured in pieces.


class SRSFile(ChannelFile):
    """A source of recorded, noisy SRS from a file, for training without the true channel.

    It is read and split as :class:`ChannelFile` is, and scaled so that the channel within it has a
    mean power of 1. A test file is measured by itself, and scaled to the same noise power.

    Args:
        path: A .npy, .npz, .mat, HDF5 or .pt file.
        axes: The names of its axes in order, such as ``sample,user,antenna``.
        noise_power: The noise variance of one complex entry, in the file's units. By default it is
            measured.
        snr_db: The mean channel power over the noise power, in place of ``noise_power``.
        check: Take out the impairments that ``estimate`` and ``precode`` would.
        **kwargs: The other arguments of :class:`ChannelFile`, but for ``normalization``.
    """

    revision = 2  # Revision 0 had an inspection of its own, and 1 found fewer jumps.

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
        self._stated, self._is_checked = Stated(noise_power, snr_db), check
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
        """Inspect one file, and apply the findings. The first file sets the SNR."""
        findings = self._inspect(tracks, setting)
        self._powers = self._powers or findings.powers
        # Every file gets the first one's noise power, in units of that one's channel power.
        own, first = findings.powers, self._powers
        scale = float(tracks.unit) * 10 ** ((own.snr_db - first.snr_db) / 20)

        def corrected(block: Chunk) -> Tensor:
            srs = findings.apply(block).srs
            has_gaps = findings.ahead is not None and not srs.any(Axis.ANTENNA).all()
            return scale * (filled_in_time(srs, hops=False) if has_gaps else srs)

        self._change(tracks, setting.array, corrected)

    def _inspect(self, tracks: Tracks, setting: Setting) -> Findings:
        pieces = 1 if self._legacy else math.ceil(tracks.subframes / MEASURED_SUBFRAMES)
        survey = measure(_in_pieces(block, pieces) for block in self._blocks(tracks, setting.array))
        ahead = None
        if self._is_checked and setting.horizon:
            ahead = Lookahead((setting.horizon,), setting.subframe_s)
        # A track's pieces show the same users, whose own Doppler shifts are no offset.
        users = math.inf if self._legacy else tracks.origin_count * tracks.users
        inquiry = Inquiry(setting.array, self._stated, self._is_checked, True, ahead, users)
        notes = Notes()
        findings = inspect(survey, inquiry, notes)

        # A loss without the truth is only as good as its noise power, so caution is no answer.
        path = tracks.ports.path
        if not findings.powers.is_known:
            raise InputError(
                f"The noise power of {path} can't be measured, since its SRS has no floor to "
                "read it from; give --data.source.noise_power or --data.source.snr_db."
            )
        if not findings.powers.noise_power:
            raise InputError(f"{path} has no noise; read true channels with ChannelFile.")
        if findings.hardware.is_in_fft_order and setting.effective_band.unused_subcarriers:
            raise InputError(
                f"The subcarriers of {path} are in FFT order, and some are unused; save them in "
                "the order of their frequencies, as fftshift gives it."
            )
        if ahead and findings.timing.misses and not findings.timing.may_be_fade:
            notes.found("missed_soundings", "some", "they are filled in from those around them")
        for message in notes.warnings:
            warn_out_of_range(message)
        return findings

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
        how = "" if powers.is_given else ", measured"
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

    # Revision 0 fell back on the paper's speed. Revision 1 had the spectral predictor's revision 1.
    # Revision 2 measured the speed at one lag, and trusted its backtest on any history.
    revision = 3
    needs_full_srs = True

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
    """An estimator that calls :func:`pagnn_lightning.estimate`, so that a study can score that.

    The call is given what a user knows of their link: the array, the pilots, the timing and the
    channel power. Its warnings are silenced.

    Args:
        model: The name of shipped weights or of a classical method.
        gives_noise: Whether the call is given the noise power too, or has to measure it.
        gives_doppler: The same for the largest Doppler shift.
        check: The call's argument ``check``.
        estimator: It must be None, since only :class:`PipelinePrecoder` takes one.
    """

    method = "pipeline"

    def _answer(self, observation: Observation, **options: Any) -> Tensor:
        result: Tensor = estimate(observation.srs, **options)
        return result.expand_as(observation.srs)  # A prediction stands in every subframe.


class PipelinePrecoder(Pipeline, Precoder):
    """A precoder that calls :func:`pagnn_lightning.precode`, so that a study can score that.

    The call is given what that of :class:`PipelineEstimator` is, and the downlink's SNR, objective
    and constraint.

    Args:
        model: The name of shipped weights or of a classical method.
        gives_noise: Whether the call is given the noise power too, or has to measure it.
        gives_doppler: The same for the largest Doppler shift.
        check: The call's argument ``check``.
        estimator: The name of a model whose estimate of the last subframe replaces the SRS.
    """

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
