"""The pipeline for one sounding at a time, with each user's state kept in between."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pagnn_lightning.atomic import replacing
from pagnn_lightning.checkpoints.migrations import upgraded_tracker
from pagnn_lightning.errors import (
    MAX_SUBFRAMES,
    InputError,
    check_count,
    check_positive,
    check_range,
    warn_out_of_range,
)
from pagnn_lightning.isolation import own_precision
from pagnn_lightning.policies.adaptive.spectral import MAX_HISTORY, SpectralPredictor
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.robust import robust_step
from pagnn_lightning.radio import AntennaArray, Constraint, Objective
from pagnn_lightning.radio.array_specs import ArraySpec
from pagnn_lightning.radio.arrays import UnknownArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.radio.setting import MAX_SNR_DB, Setting
from pagnn_lightning.receiver.downlink import Downlink, on_live_ports
from pagnn_lightning.receiver.findings import Findings
from pagnn_lightning.receiver.hardware import Hardware
from pagnn_lightning.receiver.inspection import Inquiry, inspect
from pagnn_lightning.receiver.measure import measure
from pagnn_lightning.receiver.notes import UNMEASURED, Notes
from pagnn_lightning.receiver.options import Convention, Table, completed
from pagnn_lightning.receiver.pipeline import prepare
from pagnn_lightning.receiver.plan import Plan, check_covariances
from pagnn_lightning.receiver.powers import Powers, Stated
from pagnn_lightning.receiver.read import Chunk, InMemory, as_numpy
from pagnn_lightning.receiver.timing import Lookahead
from pagnn_lightning.receiver.tracker.arguments import (
    as_built_in,
    as_plain_data,
    empty_like,
    read_sounding,
)
from pagnn_lightning.receiver.tracker.spectrum_update import PendingUpdate, SpectrumUpdate
from pagnn_lightning.receiver.tracker.track import INSPECTED, Track
from pagnn_lightning.solvers.beams import lines_of

STATE_VERSION = 2
MAX_EFFORT = 10_000
# After a user has started, the updates between inspections grow from 1 by a factor up to a limit.
GAP_GROWTH, MAX_INSPECTION_GAP = 4, 64
CATCHING_UP = 3  # The least effort while a user has not been learned from its whole history.
STAGE_BASE = 16  # A stage takes as long as this and its spectrum update's soundings.
_ONLY_SAMPLE = np.zeros(1, np.int64)
# The attributes that are saved as they are, each under its name without the underscore.
_SAVED = ("largest_shift", "iterations", "history", "effort", "first", "users", "shape")
_SAVED_COUNTS = ("updates", "inspection_due", "inspection_gap")


class ChannelTracker:
    """Follows the users' channels from one sounding to the next, and predicts and precodes quickly.

    Args:
        array: As for :func:`estimate`, as are the two spacings and ``check``.
        subframe_s: The time from one sounding to the next.
        noise_power: The variance of one entry of the noise. By default it is measured.
        channel_power: What one downlink SNR is relative to. By default the users' running mean.
        max_doppler_hz: The largest Doppler shift, as a prior.
        user_antennas: Those of each user, which lie side by side on the user axis.
        model: ``spectral-small``, ``spectral``, or a spectral predictor's checkpoint.
        iterations: Updates of the robust precoder.
        history: The soundings of each user that are learned from.
        effort: The stages of learning in one update. A user's spectrum update has six.

    Example:
        >>> tracker = ChannelTracker(noise_power=0.1)
        >>> for _ in range(3):
        ...     tracker.update(np.ones((16, 2), complex))  # [antenna, user]
        >>> tracker.predict(horizon=1).shape, tracker.precode(downlink_snr_db=10).shape
        ((16, 2), (16, 2))
    """

    def __init__(
        self,
        array: ArraySpec | AntennaArray | None = None,
        subframe_s: float = Setting.subframe_s,
        noise_power: float | None = None,
        *,
        spacing_wavelengths: float | None = None,
        row_spacing_wavelengths: float | None = None,
        channel_power: float | None = None,
        max_doppler_hz: float | None = None,
        user_antennas: int = 1,
        check: bool | None = None,
        model: str | Path = "spectral-small",
        iterations: int = 4,
        history: int = 24,
        effort: int = 1,
    ) -> None:
        numbers = {"noise_power": noise_power, "channel_power": channel_power}
        for name, value in (numbers | {"max_doppler_hz": max_doppler_hz}).items():
            if as_numpy(value).ndim:
                raise InputError(f"A tracker takes one {name} for all users, or none.")
            check_range(name, value or 0, 0)
        check_positive(
            subframe_s=subframe_s, channel_power=1 if channel_power is None else channel_power
        )
        check_count("iterations", iterations, 0, MAX_EFFORT)
        check_count("history", history, 2, MAX_HISTORY)
        check_count("effort", effort, 1, MAX_EFFORT)
        self._given: Any = numbers | {
            "array": array,
            "spacing_wavelengths": spacing_wavelengths,
            "row_spacing_wavelengths": row_spacing_wavelengths,
            "model": model,
            "check": check,
            "subframe_s": subframe_s,
            "user_antennas": user_antennas,
            "horizon": 1,
        }
        self._largest_shift = -1.0 if max_doppler_hz is None else float(max_doppler_hz * subframe_s)
        self._iterations, self._history, self._effort = int(iterations), int(history), int(effort)
        self.plan: Plan | None = None
        """What was found in the first sounding that had a signal."""
        self._first: Tensor | None = None
        self._last: Any = None  # An empty sounding of the last one's type.
        self._users: list[Hashable] = []
        self._tracks: dict[Hashable, Track] = {}
        self._shape: tuple[int, ...] = ()  # That of the last sounding, as one sample and subframe.
        self._updates, self._inspection_due, self._inspection_gap = 0, 0, 1
        self._pending: PendingUpdate | None = None

    @torch.no_grad()
    @own_precision()
    def update(
        self,
        sounding: np.ndarray | Tensor,
        sounded: Table = None,
        users: Sequence[str | int] | None = None,
    ) -> None:
        """Take the next sounding.

        Args:
            sounding: Complex ``[antenna, user]`` or ``[antenna, user, subcarrier]``. A user whose
                entries are zero has missed it.
            sounded: Boolean ``[subcarrier]`` or ``[user, subcarrier]``, if not all hold SRS.
            users: A name for each user. A new one joins, and one that is left out leaves. By
                default they are numbered from 0.
        """
        srs, names = read_sounding(sounding, sounded, users, self._given["user_antennas"])
        if self._first is not None and srs[:, :, :1].shape != self._first[:, :, :1].shape:
            before = [self._first.shape[1], "user", *self._first.shape[Axis.SUBCARRIER :]]
            now = list(np.shape(sounding))
            raise InputError(f"The soundings so far were {before}, but this is {now}.")
        check_covariances(srs.shape[Axis.ANTENNA], len(names))
        if self.plan is None and srs.any():
            self.plan, self._first = self._plan_for(srs), srs
            for message in self.plan.warnings:
                warn_out_of_range(message)
        # Nothing is refused from here on.
        self._shape, self._users, self._updates = tuple(srs.shape), names, self._updates + 1
        self._last = empty_like(sounding)
        if self.plan is None:
            return
        hardware, unit = self._findings.hardware, self._findings.powers.channel_power**0.5
        srs = hardware.removed(srs.reshape(self._five_axes)) / unit
        columns = srs[0, :, :, 0].transpose(0, 1)  # [user, port, subcarrier]
        columns = columns.to(torch.complex64, memory_format=torch.contiguous_format)

        self._tracks = {name: self._tracks.get(name) or Track(self._history) for name in names}
        restarted = []
        for (name, track), own in zip(self._tracks.items(), columns, strict=True):
            if track.add(own.clone()):
                restarted.append(name)
        if self._pending and self._pending.user not in self._tracks.keys() - {*restarted}:
            self._pending = None
        if restarted:
            self._inspection_due, self._inspection_gap = self._updates, 1
        if self._updates >= self._inspection_due:
            self._inspect()
        self._learn()

    @torch.no_grad()
    @own_precision()
    def predict(self, horizon: float = 1, return_variance: bool = False) -> Any:
        """The channel so many soundings after the last, in that one's shape, type and scale.

        With ``return_variance``, also each entry's expected squared error.
        """
        estimate = self._posterior(horizon).as_estimate()
        mean, variance = estimate.mean.to(torch.complex128), estimate.error_variance.double()
        if self._tracks:
            # Only a prediction suffers from the jumps to come, since they change no best precoder.
            tracks = self._tracks.values()
            kept = torch.tensor([track.jump_mean for track in tracks])[:, None, None]
            errors = torch.tensor([track.jump_error for track in tracks])[:, None, None]
            variance = variance + errors * power(mean).mean(Axis.ANTENNA, keepdim=True)
            mean = mean * kept
        mean, variance = self._findings.restored(mean, variance)
        if not return_variance:
            return self._as_given(mean)
        return self._as_given(mean), self._as_given(variance + 0j).real

    @torch.no_grad()
    @own_precision()
    def precode(
        self,
        downlink_snr_db: float | Table,
        horizon: float = 1,
        subcarrier_group: int = 1,
        *,
        streams: int | None = None,
        objective: Objective | str | None = None,
        constraint: Constraint | str | None = None,
        user_weights: Table = None,
        convention: Convention = "hermitian",
    ) -> Any:
        """The precoder for that horizon, as one sample of :func:`precode`'s, with its arguments."""
        posterior, hardware = self._posterior(horizon, ignores_phase=True), self._findings.hardware
        options = {
            "downlink_snr_db": downlink_snr_db,
            "subcarrier_group": subcarrier_group,
            "streams": streams,
            "objective": objective,
            "constraint": constraint,
            "user_weights": user_weights,
            "convention": convention,
            "user_antennas": self._given["user_antennas"],
        }
        given, srs = completed("precoding", "function", options), posterior.mean[:, :, :, None]
        downlink = Downlink.of(InMemory(srs.reshape(self._shape), given), given, DEFAULT_PROBLEM)
        seen = downlink.posed(Observation(srs, 0.0, self._array()), _ONLY_SAMPLE)

        is_active = torch.zeros(1, 1, len(self._users), dtype=torch.bool)
        is_active[..., : len(self._tracks)] = torch.tensor(
            [track.is_active for track in self._tracks.values()], dtype=torch.bool
        )
        factors = self._to_downlink(downlink, seen.downlink_noise_power) * is_active
        beams = robust_step(
            on_live_ports(posterior, hardware).scaled(factors), seen, self._iterations
        )
        return self._as_given(downlink.transmitted(beams, is_active[..., None], hardware))

    def save(self, path: str | Path) -> None:
        """Write the settings and the state, from which :meth:`load` goes on as this would."""
        with replacing(Path(path)) as draft:
            torch.save(self.__getstate__(), draft)

    @classmethod
    def load(cls, path: str | Path) -> "ChannelTracker":
        """A tracker from :meth:`save`. Reading it runs no code."""
        try:
            state = torch.load(path, map_location="cpu", weights_only=True)
            version = state["tracker_version"]
        except Exception as error:
            raise InputError(f"{path} is not a tracker's saved state: {error}") from error
        if version > STATE_VERSION:
            raise InputError(f"{path} was saved by a later release; upgrade to read it.")
        tracker = cls.__new__(cls)
        tracker.__setstate__(state)
        return tracker

    def __getstate__(self) -> dict[str, Any]:
        """Plain data on the CPU, which loads without running code."""
        last, pending = self._last, None
        is_numpy = isinstance(last, np.ndarray)
        if is_numpy:
            last = torch.from_numpy(last)
        elif last is not None:
            last = torch.empty(0, dtype=last.dtype)
        if self._pending:
            pending = self._pending.user, self._pending.update.state(), self._pending.done
        state = {name: getattr(self, f"_{name}") for name in _SAVED + _SAVED_COUNTS}
        return as_built_in(state) | {
            "tracker_version": STATE_VERSION,
            "given": as_plain_data(self._given),
            "last": (is_numpy, last),
            "tracks": {name: track.state() for name, track in self._tracks.items()},
            "pending": pending,
        }

    @torch.no_grad()
    @own_precision()
    def __setstate__(self, state: dict[str, Any]) -> None:
        """The plan and the filters are found again, from the soundings that they came from."""
        state = upgraded_tracker(state)
        for name in _SAVED + _SAVED_COUNTS:
            setattr(self, f"_{name}", state[name])
        (is_numpy, last), self._given = state["last"], state["given"]
        self._last, self._pending = last.numpy() if is_numpy else last, None
        self.plan, self._tracks = None if self._first is None else self._plan_for(self._first), {}
        for name, saved in state["tracks"].items():
            self._tracks[name] = Track.of(saved)
            if saved["learned"]:
                *_, filters = self._stages(SpectrumUpdate.of(saved["learned"]))
                self._tracks[name].adopt(filters)
        if state["pending"]:
            name, update, done = state["pending"]
            update = SpectrumUpdate.of(update)
            self._pending = PendingUpdate(name, update, self._stages(update))
            for _ in range(done):
                self._pending.advance()

    def _plan_for(self, srs: Tensor) -> Plan:
        given = completed("estimation", "function", self._given)
        plan = prepare(InMemory(srs, given), "estimation", given)
        if not isinstance(plan.model.policy, SpectralPredictor):
            raise InputError(f"A tracker needs a spectral model, which {plan.model.name} is not.")
        # More soundings are to come, and those will show the speed and the noise.
        known = plan.setting.conditions().keys() - {"subframes"}
        if not plan.findings.powers.is_known:
            known.remove("snr_db")
        return replace(
            plan,
            input_warnings=tuple(text for text in plan.input_warnings if UNMEASURED not in text),
            range_warnings=plan.model.outside_range(plan.setting, known),
        )

    def _inspect(self) -> None:
        """Find the noise and any jumps in the latest soundings, as the functions would."""
        assert self.plan is not None
        tracks, first = self._tracks.values(), self._findings
        length = max(len(track.received) for track in tracks)
        columns = [
            pad(torch.stack(track.received, 1), (0, 0, length - len(track.received), 0))
            for track in tracks
        ]
        window = Chunk(_ONLY_SAMPLE, torch.stack(columns, 1)[None].to(torch.complex128))
        if not window.srs.any():
            return
        port_noise = first.hardware.noise_amplitudes().flatten()
        is_fixed = first.powers.is_given or first.hardware.filtered_noise is not None
        inquiry = Inquiry(
            self._array(),
            Stated(self.plan.setting.noise_power if is_fixed else None),
            first.is_checked,
            uses_noise=not is_fixed,
            ahead=Lookahead((1,), self._given["subframe_s"]),
            hardware=Hardware(port_noise=port_noise),  # Its other faults are out already.
        )
        findings = inspect(measure([window]), inquiry, Notes())
        powers = findings.powers
        gains = powers.gains(window).square().flatten().expand(len(tracks))
        least = powers.channel_power * 10 ** (-MAX_SNR_DB / 10)
        for track, gain in zip(tracks, gains.tolist(), strict=True):
            track.noise_power = max(gain * powers.noise_power, least) / track.gain
            track.expect_jumps(bool(findings.timing.jumps) and first.is_checked and length > 2)
        self._inspection_due = self._updates + self._inspection_gap
        if length == INSPECTED:
            self._inspection_gap = min(GAP_GROWTH * self._inspection_gap, MAX_INSPECTION_GAP)

    def _to_downlink(self, downlink: Downlink, noise_power: float) -> Tensor:
        """The factors ``[1, 1, user]`` that give the users' channels their SNRs at that noise."""
        strengths = [track.strength() for track in self._tracks.values()]
        if not any(strengths):
            return torch.ones(1, 1, len(self._users))
        if downlink.own_snrs is not None:
            each = torch.tensor(strengths).view(-1, downlink.user_antennas).mean(1)
            each = each.repeat_interleave(downlink.user_antennas).clamp(min=1e-30)
            return (noise_power * downlink.own_snrs / each).sqrt()[:, None]
        mean = 1.0 if self._given["channel_power"] else fmean(each for each in strengths if each)
        return torch.full((1, 1, len(strengths)), mean**-0.5)

    def _learn(self) -> None:
        """Go on with the spectrum updates for about the same time in every update."""
        is_behind = any(track.is_behind for track in self._tracks.values())
        work = max(self._effort, CATCHING_UP * is_behind) * (STAGE_BASE + self._history)
        while work > 0:
            pending = self._pending or self._next_update()
            if pending is None:
                return
            self._pending, track = pending, self._tracks[pending.user]
            work -= STAGE_BASE + len(pending.update.soundings)
            try:
                filters = pending.advance()
            except InputError:  # The user has changed its comb or its part of the band.
                track.history, self._pending = track.history[-1:], None
                continue
            if filters:
                track.adopt(filters)
                self._pending = None

    def _next_update(self) -> PendingUpdate | None:
        """For the user whose history has grown most since its last spectrum update."""
        user, track = max(self._tracks.items(), key=lambda item: item[1].need)
        if not track.need:
            return None
        update = SpectrumUpdate(tuple(track.history), math.sqrt(track.noise_power))
        track.unlearned = 0
        return PendingUpdate(user, update, self._stages(update))

    def _stages(self, update: SpectrumUpdate) -> Iterator[Any]:
        assert self.plan is not None
        network: Any = self.plan.model.policy
        return update.stages(network, lines_of(self._array()), self._largest_shift)

    def _array(self) -> AntennaArray:
        if not self.plan:
            return UnknownArray(self._shape[1])
        return replace(self.plan.view, array=self.plan.setting.array).all_ports

    def _posterior(self, horizon: float, ignores_phase: bool = False) -> Prediction:
        if not self._updates:
            raise InputError("A tracker has nothing to go by before its first update.")
        if np.ndim(horizon):
            raise InputError(f"A tracker takes one horizon at a time, not {horizon}.")
        check_range("horizon", horizon, 0, MAX_SUBFRAMES)
        _, ports, users, _, subcarriers = self._five_axes
        mean = torch.zeros(1, ports, users, subcarriers, dtype=torch.complex64)
        error = torch.zeros(1, users, ports, ports, dtype=torch.complex64)
        for number, track in enumerate(self._tracks.values()):
            if track.history:
                mean[0, :, number], error[0, number] = track.posterior(
                    float(horizon), ignores_phase
                )
        return Prediction(mean, error)

    @property
    def _five_axes(self) -> tuple[int, ...]:
        """The shape of the last sounding, in which a narrowband link has one subcarrier."""
        return (*self._shape, 1)[: len(Axis)]

    @property
    def _findings(self) -> Findings:
        """Those of the first sounding, which set the units."""
        return self.plan.findings if self.plan else Findings(Hardware(), Powers(1.0, 0.0), False)

    def _as_given(self, values: Tensor) -> Any:
        """From five axes to those of a sounding, and to its type."""
        values = values.reshape(*values.shape[1:3], *self._shape[Axis.SUBCARRIER :])
        if isinstance(self._last, Tensor):
            return values.to(self._last)
        return values.numpy().astype(self._last.dtype)
