"""The pipeline for one sounding at a time, with each user's state kept in between."""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.atomic import replacing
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
from pagnn_lightning.policies.precoder import project
from pagnn_lightning.policies.robust import robust_step
from pagnn_lightning.radio import AntennaArray, Constraint, Objective
from pagnn_lightning.radio.array_specs import ArraySpec
from pagnn_lightning.radio.arrays import RepeatedArray, UnknownArray
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.radio.setting import MAX_SNR_DB, Setting
from pagnn_lightning.receiver.hardware import Hardware
from pagnn_lightning.receiver.measure import measure
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.options import Convention, Table, completed
from pagnn_lightning.receiver.pipeline import prepare
from pagnn_lightning.receiver.plan import Plan
from pagnn_lightning.receiver.powers import UnmeasurableNoise, choose_powers
from pagnn_lightning.receiver.problem import antennas_and_streams, user_table
from pagnn_lightning.receiver.read import Chunk, InMemory, as_numpy
from pagnn_lightning.receiver.tracker.arguments import as_plain_data, empty_like, read_sounding
from pagnn_lightning.receiver.tracker.spectrum_update import PendingUpdate, SpectrumUpdate
from pagnn_lightning.receiver.tracker.track import Track
from pagnn_lightning.solvers.beams import lines_of

STATE_VERSION = 1
MAX_EFFORT = 10_000
NOISE_EVERY = 64  # Updates. The noise is measured again as one stage of the learning.
CATCHING_UP = 3  # The least effort while a user has not been learned from its whole history.
STAGE_BASE = 16  # A stage takes as long as this and its spectrum update's soundings.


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
        self._largest_shift = -1.0 if max_doppler_hz is None else max_doppler_hz * subframe_s
        self._iterations, self._history, self._effort = iterations, history, effort
        self.plan: Plan | None = None
        """What was found in the first sounding that had a signal."""
        self._first: Tensor | None = None
        self._last: Any = None  # An empty sounding of the last one's type.
        self._users: list[Hashable] = []
        self._tracks: dict[Hashable, Track] = {}
        self._noise: dict[Hashable, float] = {}  # In units of the plan's channel power.
        self._power, self._updates, self._noise_due = 1.0, 0, NOISE_EVERY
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
        plan = self.plan or (self._plan_for(srs) if srs.any() else None)
        # Nothing has been changed until here, and nothing is refused from here on.
        if plan and not self.plan:
            self.plan, self._first = plan, srs
            for message in plan.warnings:
                warn_out_of_range(message)
        self._shape, self._users, self._updates = srs.shape, names, self._updates + 1
        self._last = empty_like(sounding)
        if not plan:
            return
        srs = plan.hardware.removed(srs.reshape(self._five_axes)) * plan.powers.channel_power**-0.5
        if self._tracks.keys() != {*names}:
            self._noise_due = self._updates
        self._tracks = {name: self._tracks.get(name) or Track(self._history) for name in names}
        is_measuring = self._updates >= self._noise_due
        if is_measuring:
            self._measure_noise(srs)
        columns = srs[0, :, :, 0].transpose(0, 1)  # [user, port, subcarrier]
        columns = columns.to(torch.complex64, memory_format=torch.contiguous_format)
        changed = [
            name
            for name, own in zip(names, columns, strict=True)
            if self._tracks[name].add(own.clone(), self._noise[name])
        ]
        if self._pending and (
            self._pending.user in changed or self._pending.user not in self._tracks
        ):
            self._pending = None
        if entries := int(columns.count_nonzero()):
            level = float(torch.vdot(columns.flatten(), columns.flatten()).real) / entries
            level = max(level - fmean(self._noise.values()), 1e-3 * level)
            self._power += (level - self._power) / min(self._updates, self._history)
        if not is_measuring:
            self._learn()

    @torch.no_grad()
    @own_precision()
    def predict(self, horizon: float = 1, return_variance: bool = False) -> Any:
        """The channel so many soundings after the last, in that one's shape, type and scale.

        With ``return_variance``, also each entry's expected squared error.
        """
        posterior, (hardware, unit) = self._posterior(horizon), self._hardware_and_unit()
        estimate = posterior.as_estimate()
        factors = hardware.responses() * unit
        mean = self._as_given(estimate.mean.to(torch.complex128) * factors.to(torch.complex128))
        if not return_variance:
            return mean
        variance = estimate.error_variance.expand(estimate.mean.shape) * factors.abs().double() ** 2
        return mean, self._as_given(variance + 0j).real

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
        posterior, hardware = self._posterior(horizon), self._hardware_and_unit()[0]
        options = {
            "downlink_snr_db": downlink_snr_db,
            "user_weights": user_weights,
            "streams": streams,
        }
        options |= {"convention": convention, "subcarrier_group": subcarrier_group}
        given = completed(
            "precoding", "function", options | {"user_antennas": self._given["user_antennas"]}
        )
        srs = posterior.mean.unsqueeze(Axis.SUBFRAME)
        source = InMemory(srs.reshape(self._shape), given)
        sizes = antennas_and_streams(source, given)
        snrs_db, weights = (
            user_table(source, name, sizes[0]) for name in ("downlink_snr_db", "user_weights")
        )
        assert snrs_db is not None
        for snr_db in snrs_db.aminmax():
            check_range("downlink_snr_db", float(snr_db), -MAX_SNR_DB, MAX_SNR_DB)
        problem = DEFAULT_PROBLEM.changed(objective, constraint)
        seen = Observation(srs, 0.0, self._array(), problem=problem, user_weights=weights)
        seen = replace(
            seen, subcarrier_group=subcarrier_group, user_antennas=sizes[0], streams=sizes[1]
        )
        snrs, strengths = (
            10 ** (snrs_db / 10),
            torch.tensor(1 if self._given["channel_power"] else self._power),
        )
        if source.tables["downlink_snr_db"].ndim:
            own = [track.strength(self._noise[name]) for name, track in self._tracks.items()] or [
                1.0
            ] * sizes[0]
            strengths = torch.tensor(own).view(-1, sizes[0]).mean(1).repeat_interleave(sizes[0])
        live = torch.ones(1, 1) if hardware.dead is None else ~hardware.dead[:, None]
        posterior = posterior.scaled((snrs / strengths).sqrt()[:, None] * live)
        beams = robust_step(
            posterior, replace(seen, downlink_noise_power=1.0), self._iterations
        ).unsqueeze(3)
        if hardware.changes_srs:
            beams = project(
                beams * hardware.precoding_factors(), seen.groups, problem.constraint.project
            )
        return self._as_given(beams.conj().resolve_conj() if convention == "transpose" else beams)

    def save(self, path: str | Path) -> None:
        """Write the settings and the state, from which :meth:`load` goes on as this would."""
        with replacing(Path(path)) as draft:
            torch.save(self.__getstate__(), draft)

    @classmethod
    def load(cls, path: str | Path) -> "ChannelTracker":
        """A tracker from :meth:`save`. Reading it runs no code."""
        try:
            state = torch.load(path, weights_only=True)
            version = state["tracker_version"]
        except Exception as error:
            raise InputError(f"{path} is not a tracker's saved state: {error}") from error
        if version > STATE_VERSION:
            raise InputError(f"{path} was saved by a later release; upgrade to read it.")
        tracker = cls.__new__(cls)
        tracker.__setstate__(state)
        return tracker

    def __getstate__(self) -> dict[str, Any]:
        plain = {name: getattr(self, name, None) for name in _PLAIN}
        last = self._last
        pending = self._pending and (
            self._pending.user,
            self._pending.update.state(),
            self._pending.done,
        )
        is_numpy = isinstance(last, np.ndarray)
        return plain | {
            "tracker_version": STATE_VERSION,
            "given": as_plain_data(self._given),
            "last": (is_numpy, torch.from_numpy(last) if is_numpy else last),
            "tracks": {name: track.state() for name, track in self._tracks.items()},
            "job": pending,
        }

    @torch.no_grad()
    @own_precision()
    def __setstate__(self, state: dict[str, Any]) -> None:
        """The plan and the filters are found again, from the soundings that they came from."""
        vars(self).update({name: state[name] for name in _PLAIN})
        (is_numpy, last), self._given = state["last"], state["given"]
        self._last, self._pending = last.numpy() if is_numpy else last, None
        self.plan, self._tracks = None if self._first is None else self._plan_for(self._first), {}
        for name, saved in state["tracks"].items():
            track = Track.of(saved)
            if saved["lesson"]:
                track.adopt([*self._stages(SpectrumUpdate.of(saved["lesson"]))][-1])
            self._tracks[name] = track
        if state["job"]:
            name, update, done = state["job"]
            update = SpectrumUpdate.of(update)
            self._pending = PendingUpdate(name, update, self._stages(update))
            for _ in range(done):
                self._pending.advance()

    def _plan_for(self, srs: Tensor) -> Plan:
        given = completed("estimation", "function", self._given)
        plan = prepare(InMemory(srs, given), "estimation", given)
        if not isinstance(plan.model.policy, SpectralPredictor):
            raise InputError(f"A tracker needs a spectral model, which {plan.model.name} is not.")
        others = plan.setting.conditions().keys() - {"subframes"}  # More of those are to come.
        return replace(plan, range_warnings=plan.model.outside_range(plan.setting, others))

    def _measure_noise(self, srs: Tensor) -> None:
        """If this sounding doesn't show it, the users keep theirs, and new ones get the first."""
        assert self.plan is not None
        view, block, first = (
            self.plan.view,
            Chunk(np.zeros(1, np.int64), srs),
            self.plan.setting.noise_power,
        )
        found = torch.tensor([self._noise.get(name, first) for name in self._users])
        if self._given["noise_power"] is None and self.plan.hardware.is_white and srs.any():
            with suppress(UnmeasurableNoise):
                powers = choose_powers(measure([block], [view])[0], Notes(), None)
                gains = view.on_ports(powers.gains_in(view, block), srs).square()
                each = (
                    (powers.noise_power * gains)
                    .expand(srs.shape)
                    .transpose(0, 2)
                    .flatten(1)
                    .mean(1)
                )
                is_known = torch.tensor([name in self._noise for name in self._users])
                found = each.float().lerp(found, 0.5 * is_known).clamp(min=10 ** (-MAX_SNR_DB / 10))
        self._noise = dict(zip(self._users, found.tolist(), strict=True))
        self._noise_due = self._updates + NOISE_EVERY

    def _learn(self) -> None:
        """Go on with the spectrum updates for about the same time in every update."""
        is_behind = any(track.is_behind for track in self._tracks.values())
        work = max(self._effort, CATCHING_UP * is_behind) * (STAGE_BASE + self._history)
        while work > 0 and (pending := self._pending or self._next_update()):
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
        update, track.unlearned = (
            SpectrumUpdate(tuple(track.history), math.sqrt(self._noise[user])),
            0,
        )
        return PendingUpdate(user, update, self._stages(update))

    def _stages(self, update: SpectrumUpdate) -> Iterator[Any]:
        assert self.plan is not None
        network: Any = self.plan.model.policy
        return update.stages(network, lines_of(self._array()), self._largest_shift)

    def _array(self) -> AntennaArray:
        if not self.plan:
            return UnknownArray(self._shape[1])
        array, copies = self.plan.setting.array, self.plan.view.polarizations
        return array if copies == 1 else RepeatedArray(copies * array.antennas, array)

    def _posterior(self, horizon: float) -> Prediction:
        if not self._updates:
            raise InputError("A tracker has nothing to go by before its first update.")
        if np.ndim(horizon):
            raise InputError(f"A tracker takes one horizon at a time, not {horizon}.")
        check_range("horizon", horizon, 0, MAX_SUBFRAMES)
        _, ports, users, _, subcarriers = self._five_axes
        mean = torch.zeros(1, ports, users, subcarriers, dtype=torch.complex64)
        error = torch.zeros(1, users, ports, ports, dtype=torch.complex64)
        for number, (name, track) in enumerate(self._tracks.items()):
            if own := track.posterior(float(horizon), self._noise[name]):
                mean[0, :, number], error[0, number] = own
        return Prediction(mean, error)

    @property
    def _five_axes(self) -> tuple[int, ...]:
        """The shape of the last sounding, in which a narrowband link has one subcarrier."""
        return (*self._shape, 1)[: len(Axis)]

    def _hardware_and_unit(self) -> tuple[Hardware, float]:
        return (
            (self.plan.hardware, self.plan.powers.channel_power**0.5)
            if self.plan
            else (Hardware(), 1)
        )

    def _as_given(self, values: Tensor) -> Any:
        """From five axes to those of a sounding, and to its type."""
        values = values.reshape(*values.shape[1:3], *self._shape[Axis.SUBCARRIER :])
        if isinstance(self._last, Tensor):
            return values.to(self._last)
        return values.numpy().astype(self._last.dtype)


_PLAIN = (
    "_largest_shift",
    "_iterations",
    "_history",
    "_effort",
    "_first",
    "_users",
    "_noise",
    "_power",
    "_updates",
    "_noise_due",
    "_shape",
)
