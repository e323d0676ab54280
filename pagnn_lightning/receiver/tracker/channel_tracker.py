"""The pipeline for one sounding at a time, with each user's state kept in between."""

from collections.abc import Hashable, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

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
from pagnn_lightning.radio import AntennaArray, Constraint, Objective
from pagnn_lightning.radio.array_specs import ArraySpec
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver.findings import Findings
from pagnn_lightning.receiver.hardware import Hardware
from pagnn_lightning.receiver.notes import UNMEASURED
from pagnn_lightning.receiver.options import Convention, Table, completed
from pagnn_lightning.receiver.pipeline import prepare
from pagnn_lightning.receiver.plan import Plan, check_covariances
from pagnn_lightning.receiver.powers import Powers
from pagnn_lightning.receiver.read import InMemory, as_numpy
from pagnn_lightning.receiver.tracker.arguments import (
    as_built_in,
    as_plain_data,
    empty_like,
    read_sounding,
)
from pagnn_lightning.receiver.tracker.learning import Learner
from pagnn_lightning.receiver.tracker.noise import Inspections
from pagnn_lightning.receiver.tracker.precoding import Request
from pagnn_lightning.receiver.tracker.soundings import UserSounding
from pagnn_lightning.receiver.tracker.state import (
    STATE_VERSION,
    read_state,
    restored_user,
    user_state,
)
from pagnn_lightning.receiver.tracker.track import Track
from pagnn_lightning.receiver.tracker.user import User
from pagnn_lightning.solvers.beams import lines_of

MAX_EFFORT = 10_000
LEAST_VARIANCE = 1e-12  # Of the channel power. A caller may divide by the variance.
# The attributes that are saved as they are, each under its name without the underscore.
_SAVED = ("largest_shift", "iterations", "history", "effort", "first", "shape")


class ChannelTracker:
    """Follows the users' channels from one sounding to the next, and predicts and precodes quickly.

    Give it each sounding through :meth:`update`, and then call :meth:`predict` or :meth:`precode`.

    Args:
        array: The antennas' geometry, as for :func:`estimate`. The arguments
            ``spacing_wavelengths``, ``row_spacing_wavelengths`` and ``check`` are also as there.
        subframe_s: The time from one sounding to the next.
        noise_power: The noise variance of one complex entry, in the units of the soundings. By
            default it is measured.
        channel_power: The mean power of a channel entry, which a single downlink SNR for all users
            refers to. By default it is the users' running mean.
        max_doppler_hz: The largest Doppler shift of all users, if it is known. It serves as a
            prior.
        user_antennas: The number of antennas of each user, which lie side by side on the user axis.
        model: ``spectral-small``, ``spectral``, or a spectral predictor's checkpoint.
        iterations: The number of updates of the robust precoder.
        history: The number of each user's latest soundings that its Doppler spectra are found from.
        effort: Finding a user's spectra anew takes six stages, and each :meth:`update` does this
            many. With more, the tracker follows changes sooner and takes longer.

    Example:
        >>> tracker = ChannelTracker(noise_power=0.1)
        >>> random = np.random.default_rng(0)
        >>> for _ in range(3):
        ...     real, imag = random.normal(0, 0.05**0.5, (2, 16, 2))
        ...     tracker.update(1 + real + 1j * imag)  # [antenna, user]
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
        self._shape: tuple[int, ...] = ()  # That of the last sounding, as one sample and subframe.
        self._users: dict[Hashable, User] = {}  # Those of that sounding, once there is a plan.
        self._inspections = Inspections()
        self._last_request: tuple[str | None, Request | None] = None, None

    @torch.inference_mode()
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
            sounded: Which subcarriers hold SRS, as boolean ``[subcarrier]`` or
                ``[user, subcarrier]``, if not all do.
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
        self._shape, self._last = tuple(srs.shape), empty_like(sounding)
        if self.plan is None:
            return
        hardware, unit = self._findings.hardware, self._findings.powers.channel_power**0.5
        corrected = hardware.removed(srs.reshape(self._five_axes)).numpy()
        by_user = corrected[0, :, :, 0].swapaxes(0, 1)  # [user, port, subcarrier]
        by_user = np.ascontiguousarray(by_user * (1 / unit), np.complex64)

        self._users = {name: self._users.get(name) or User(Track(self._history)) for name in names}
        pairs = zip(self._users.values(), by_user, strict=True)
        events = [user.add(UserSounding.of(own)) for user, own in pairs]
        self._inspections.update(self._users.values(), max(events), self.plan, self._array)
        self._learner.work(self._users.values())

    @torch.inference_mode()
    @own_precision()
    def predict(self, horizon: float = 1, return_variance: bool = False) -> Any:
        """Predict the users' channels.

        Args:
            horizon: How many soundings after the last one. It may be fractional, or 0.
            return_variance: Also return each entry's expected squared error, real and in the same
                shape.

        Returns:
            The complex channel, with the shape, type and scale of the last sounding.
        """
        self._check_horizon(horizon)
        _, ports, users, _, subcarriers = self._five_axes
        means = np.zeros((1, ports, users, 1, subcarriers), np.complex128)
        variances = np.zeros((1, 1, users, 1, 1))
        for number, user in enumerate(self._users.values()):
            if user.plain.history:
                means[0, :, number, 0], variances[0, 0, number] = user.prediction(float(horizon))
        mean, variance = self._findings.restored(
            torch.from_numpy(means), torch.from_numpy(variances + LEAST_VARIANCE)
        )
        if not return_variance:
            return self._as_given(mean)
        return self._as_given(mean), self._as_given(variance + 0j).real

    @torch.inference_mode()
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
        """Compute the precoder for the time that is ``horizon`` soundings after the last one.

        The other arguments are those of :func:`pagnn_lightning.precode`.

        Returns:
            Complex ``[antenna, user]``, with a last axis for any subcarriers, and of the last
            sounding's type.
        """
        self._check_horizon(horizon)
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
        request, hardware = self._request(options), self._findings.hardware
        tracks = [user.best for user in self._users.values()]
        return self._as_given(request.precoder(tracks, float(horizon), self._iterations, hardware))

    def save(self, path: str | Path) -> None:
        """Write the settings and the state to the file ``path``, for :meth:`load` to go on from."""
        with replacing(Path(path)) as draft:
            torch.save(self.__getstate__(), draft)

    @classmethod
    def load(cls, path: str | Path) -> "ChannelTracker":
        """Read a tracker from a file that :meth:`save` has written. That runs no code."""
        tracker = cls.__new__(cls)
        tracker.__setstate__(read_state(path))
        return tracker

    def __getstate__(self) -> dict[str, Any]:
        """Plain data on the CPU, which loads without running code."""
        last = self._last
        is_numpy = isinstance(last, np.ndarray)
        if is_numpy:
            last = torch.from_numpy(last)
        elif last is not None:
            last = torch.empty(0, dtype=last.dtype)
        state = {name: getattr(self, f"_{name}") for name in _SAVED}
        return as_built_in(state) | {
            "tracker_version": STATE_VERSION,
            "given": as_plain_data(self._given),
            "last": (is_numpy, last),
            "inspections": asdict(self._inspections),
            "users": {name: user_state(user) for name, user in self._users.items()},
        }

    @torch.inference_mode()
    @own_precision()
    def __setstate__(self, state: dict[str, Any]) -> None:
        """The plan and the filters are found again, from the soundings that they came from."""
        state = upgraded_tracker(state)
        for name in _SAVED:
            setattr(self, f"_{name}", state[name])
        (is_numpy, last), self._given = state["last"], state["given"]
        self._last = last.numpy() if is_numpy else last
        self._inspections, self._last_request = Inspections(**state["inspections"]), (None, None)
        self.plan = None if self._first is None else self._plan_for(self._first)
        self._users = {
            name: restored_user(saved, self._learner) for name, saved in state["users"].items()
        }

    @torch.inference_mode(False)  # It loads a cached model, which may be trained later.
    @torch.no_grad()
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

    def _check_horizon(self, horizon: float) -> None:
        if not self._shape:
            raise InputError("A tracker has nothing to go by before its first update.")
        if np.ndim(horizon):
            raise InputError(f"A tracker takes one horizon at a time, not {horizon}.")
        check_range("horizon", horizon, 0, MAX_SUBFRAMES)

    def _request(self, options: dict[str, Any]) -> Request:
        """A precoder's options. They are read only once for numbers and names that repeat."""
        is_plain = all(isinstance(value, int | float | str | None) for value in options.values())
        key = repr((options, self._shape)) if is_plain else None
        last_key, request = self._last_request
        if request is None or key is None or key != last_key:
            request = Request.of(options, self._shape, self._given["channel_power"] is not None)
            self._last_request = key, request
        return request

    @cached_property
    def _learner(self) -> Learner:
        assert self.plan is not None
        network: Any = self.plan.model.policy
        return Learner(network, lines_of(self._array), self._largest_shift, self._effort)

    @cached_property
    def _array(self) -> AntennaArray:
        assert self.plan is not None
        return replace(self.plan.view, array=self.plan.setting.array).all_ports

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
            with torch.inference_mode(False):  # The caller gets an ordinary tensor.
                return values.to(self._last, copy=True)
        return values.numpy().astype(self._last.dtype)
