"""What a tracker keeps of one user: its last soundings, its filters, and how well those do."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pagnn_lightning.receiver.statistics.jumps import Steps, missed_soundings
from pagnn_lightning.receiver.tracker.spectrum_update import Filters, UserSounding

MEMORY = 0.75  # The weight of the past in a running mean.
SURPRISE = 2.5  # A sounding is looked into if its error is so many times the usual one.
LOST_SHARE = 0.4  # The paths are new if the strong bins hold so little of their usual power.
_PLAIN = ("length", "latest", "offset", "unlearned", "change")


@dataclass
class Record:
    """Running means over a user's soundings y, its predictions p of them, and holding's q."""

    error: float = 0.0  # |y − p|²
    held: float = 0.0  # |y − q|²
    apart: float = 0.0  # |p − q|²
    stated: float = 0.0  # The filters' own error variance.
    strong: float = 0.0  # The share of the power that is in the strong bins.
    weight: float = 0.0

    def add(self, *values: float) -> None:
        self.weight = MEMORY * self.weight + 1
        for name, value in zip([*vars(self)], values, strict=False):
            setattr(self, name, getattr(self, name) + (value - getattr(self, name)) / self.weight)

    @property
    def trust(self) -> float:
        """The weight of p in the best blend with q."""
        best = (self.held - self.error + self.apart) / (2 * self.apart) if self.apart else 0
        return min(1, max(0, best))

    @property
    def blended_error(self) -> float:
        weight = self.trust
        return weight * self.error + (1 - weight) * (self.held - weight * self.apart)


@dataclass
class Track:
    """One user. Each sounding checks the prediction that was made of it.

    Attributes:
        length: The soundings that are learned from. The last half of them are filtered.
        history: Its last soundings, divided by ``offset``.
        latest: On each subcarrier, the last of them that has covered it.
        offset: The gain, phase and delay that its jumps add up to, ``[subcarrier]``.
        unlearned: The soundings since its last spectrum update began.
        change: The last power of the difference between two soundings.
    """

    length: int
    history: list[UserSounding] = field(default_factory=list)
    latest: Tensor | None = None
    offset: Tensor | None = None
    unlearned: int = 0
    change: float = 0.0
    record: Record = field(default_factory=Record)
    filters: Filters | None = None
    _recent: list[tuple[int, Tensor] | None] = field(default_factory=list)
    _predictions: dict[float, tuple[Tensor, Tensor]] = field(default_factory=dict)

    @property
    def need(self) -> float:
        """How much its history has grown since its last spectrum update, or 0 if too short."""
        has_srs = sum(each.centre is not None for each in self.history) > 1
        return has_srs * self.unlearned / (self._learned_from + 1)

    @property
    def is_behind(self) -> bool:
        return bool(self.need) and self._learned_from < len(self.history)

    @property
    def _learned_from(self) -> int:
        return len(self.filters.update.soundings) if self.filters else 0

    @property
    def _filtered(self) -> slice:
        return slice(-self.length // 2, None)

    def add(self, srs: Tensor, noise_power: float) -> bool:
        """Take the next sounding, and say whether the user's paths have changed."""
        srs = torch.zeros_like(srs) if self._is_only_noise(srs, noise_power) else srs
        sounding = UserSounding.of(srs if self.offset is None else srs / self.offset)
        bins, is_new = self.filters.project(sounding) if self.filters else None, False
        if sounding.centre is not None:
            if self.latest is not None:
                self.change = _power(sounding.srs - self.latest, sounding)
            if bins and any(self._recent):
                sounding, bins, is_new = self._checked(sounding, bins, noise_power)
            if is_new or (self.filters and not bins):
                self.history = [] if is_new else self.history
                self.filters, self.record, self.change, bins = None, Record(), 0.0, None
            if is_new or sounding.is_whole or self.latest is None:
                self.latest = sounding.srs
            else:
                self.latest = sounding.srs.where(sounding.mask, self.latest)
        self.history = [*self.history, sounding][-self.length :]
        self._recent, self._predictions = [*self._recent, bins][self._filtered], {}
        self.unlearned += 1
        return is_new

    def adopt(self, filters: Filters) -> None:
        """Go on with new filters. The soundings that gave them are in their strong bins already."""
        fitted, update = filters.spectra.fitted, filters.update.soundings
        schedule = fitted.atoms.schedule
        learned = zip(
            schedule.times.tolist(),
            schedule.parts.tolist(),
            fitted.series[0].unbind(1),
            strict=True,
        )
        bins = {id(update[time - 1]): (part, values) for time, part, values in learned}
        self._recent = [
            bins.get(id(each)) or filters.project(each) for each in self.history[self._filtered]
        ]
        self.filters, self._predictions = filters, {}

    def posterior(self, horizon: float, noise_power: float) -> tuple[Tensor, Tensor] | None:
        """The best blend with holding, and the error covariance that the record implies."""
        if self.latest is None or all(each.centre is None for each in self.history):
            return None
        if self.filters and any(self._recent) and self.record.weight:
            (mean, covariance), record = self._predicted(horizon), self.record
            mean = mean if record.trust > 0.97 else torch.lerp(self.latest, mean, record.trust)
            real = max(
                record.blended_error - noise_power, 0.2 * record.blended_error * (1 - record.trust)
            )
            covariance = covariance * max(real / record.stated, 0.5 * record.trust)
        else:
            mean, own = self.latest, self.latest @ self.latest.mH
            error = max(self.change - noise_power, noise_power)
            covariance = own * (error * len(own) / float(own.trace().real))
        if self.offset is None:
            return mean, covariance
        return mean * self.offset, covariance * self.offset[0].abs() ** 2

    def strength(self, noise_power: float) -> float:
        """The mean power of its channel."""
        levels = [_power(each.srs, each) for each in self.history if each.centre is not None]
        gain = 1 if self.offset is None else float(self.offset[0].abs()) ** 2
        return max(gain * sum(levels) / max(len(levels), 1) - noise_power, 1e-2 * noise_power)

    def _is_only_noise(self, srs: Tensor, noise_power: float) -> bool:
        """Whether the user has missed this sounding."""
        if self.latest is None or _energy(srs) > 2 * noise_power * srs.numel():
            return False
        pair = torch.stack([self.latest, srs], 1)[None] / noise_power**0.5
        return bool(missed_soundings(pair)[0, 1])

    def _predicted(self, horizon: float) -> tuple[Tensor, Tensor]:
        assert self.filters is not None
        if horizon not in self._predictions:
            self._predictions = {h: p for h, p in self._predictions.items() if h == 1}
            self._predictions[horizon] = self.filters.predict(self._recent, horizon)
        return self._predictions[horizon]

    def _checked(
        self, sounding: UserSounding, bins: tuple[int, Tensor], noise_power: float
    ) -> tuple[UserSounding, Any, bool]:
        """The sounding without any jump, its strong bins, and whether its paths are new."""
        assert self.filters is not None
        assert self.latest is not None
        (guess, covariance), record = self._predicted(1), self.record
        error, strength = (_power(part, sounding) for part in (sounding.srs - guess, sounding.srs))
        is_surprise = bool(record.weight) and error > SURPRISE * max(record.error, noise_power)
        if is_surprise and (jump := _jump(guess, sounding.srs, noise_power)) is not None:
            aligned = UserSounding.of(sounding.srs / jump)
            if _power(aligned.srs - guess, aligned) < min(SURPRISE * record.error, error / 3):
                self.offset = jump if self.offset is None else self.offset * jump
                self.change = _power(aligned.srs - self.latest, aligned)
                return self._checked(aligned, self.filters.project(aligned) or bins, noise_power)
        in_bins = _energy(bins[1]) * self.filters.update.unit**2
        share = in_bins / (strength * sounding.srs.numel())
        is_new = (is_surprise and error > strength) or share < LOST_SHARE * record.strong
        stated = float(covariance.trace().real) / len(covariance)
        record.add(error, self.change, _power(guess - self.latest, sounding), stated, share)
        return sounding, bins, is_new and strength > 2 * noise_power

    def state(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in _PLAIN}
        update = self.filters and self.filters.update.state()
        history = [each.srs for each in self.history]
        return plain | {"history": history, "record": {**vars(self.record)}, "lesson": update}

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Track":
        """Without its filters, which its spectrum update gives again."""
        history, record = [*map(UserSounding.of, state["history"])], Record(**state["record"])
        return cls(**{name: state[name] for name in _PLAIN}, history=history, record=record)


def _jump(guess: Tensor, srs: Tensor, noise_power: float) -> Tensor | None:
    """The common gain, phase and delay between the two, as factors ``[subcarrier]``."""
    pair = torch.stack([guess * srs.any(0), srs], 1)[None].to(torch.complex128) / noise_power**0.5
    steps = Steps.of(pair)
    return steps.factors(srs.shape[1])[0, 0].to(srs.dtype) if steps.gaps.any() else None


def _power(values: Tensor, sounding: UserSounding) -> float:
    """The mean over what is sounded."""
    values = values if sounding.is_whole else values[:, sounding.mask]
    return _energy(values) / values.numel()


def _energy(values: Tensor) -> float:
    flat = values.flatten()
    return float(torch.vdot(flat, flat).real)
