"""What a tracker keeps of one user: its last soundings, its filters, and its running scores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.special import fdtri
from torch import Tensor

from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.holding import Holding
from pagnn_lightning.receiver.powers import GIVEN_MARGIN
from pagnn_lightning.receiver.statistics.significance import independent_entries
from pagnn_lightning.receiver.statistics.steps import Steps, factors_of
from pagnn_lightning.receiver.tracker.scores import HOLDING, LINE, MEMORY, MODEL, Changes, Scores
from pagnn_lightning.receiver.tracker.spectrum_update import Filters, UserSounding

INSPECTED = 6  # The latest soundings, which are kept as they came for the inspection.
LEAST_ERROR = 0.05  # Of an error with the noise in it. The noise is not known better than that.
MAX_GAIN = 1e20  # Of a user's jumps together. Far beyond it, its powers leave float32's range.
# Holding stands in for a candidate that is not ready, but earns it no weight.
STAND_IN_PENALTY = 1.1
_SAVED = ["length", "noise_power", "latest", "slope", "offset", "unexplained", "age", "unlearned"]
_SAVED += ["jumps", "jump_mean", "jump_error"]


@dataclass
class Track:
    """One user. Its soundings are kept divided by ``offset``, and so is its noise power.

    Attributes:
        length: The soundings that are learned from. The last half of them are filtered.
        noise_power: That of those soundings, or an upper bound on it.
        history: They end with the last that has arrived.
        age: The soundings that it has missed since.
        received: The last few as they came, whether or not they were used.
        latest: On each subcarrier, the last sounding that has covered it.
        slope: Its change per subframe.
        offset: The gain, phase and delay that its jumps add up to, ``[subcarrier]``.
        unexplained: The last sounding, if it had nothing to do with those before.
        jumps: Whether the inspection has found jumps, so that every sounding is aligned.
        jump_mean: The running mean of those jumps' factors, and ``jump_error`` their variance.
        unlearned: The soundings since its last spectrum update began.
    """

    length: int
    noise_power: float = 0.0
    history: list[UserSounding] = field(default_factory=list)
    age: int = 0
    received: list[Tensor] = field(default_factory=list)
    latest: Tensor | None = None
    slope: Tensor | None = None
    offset: Tensor | None = None
    unexplained: Tensor | None = None
    jumps: bool = False
    jump_mean: float = 1.0
    jump_error: float = 0.0
    unlearned: int = 0
    scores: Scores = field(default_factory=Scores)
    changes: Changes = field(default_factory=Changes)
    filters: Filters | None = None
    _recent: list[tuple[int, Tensor] | None] = field(default_factory=list)
    _predictions: dict[float, tuple[Tensor, Tensor]] = field(default_factory=dict)

    @property
    def is_active(self) -> bool:
        """Whether it has sounded within the length of a history."""
        return self.latest is not None and self.age < self.length

    @property
    def gain(self) -> float:
        """The power by which its soundings have been divided."""
        return 1.0 if self.offset is None else float(self.offset[0].abs()) ** 2

    @property
    def need(self) -> float:
        """How much its history has grown since its last spectrum update, or 0 if too short."""
        if sum(each.centre is not None for each in self.history) < 2:
            return 0.0
        return self.unlearned / (self._learned_from + 1)

    @property
    def is_behind(self) -> bool:
        return bool(self.need) and self._learned_from < len(self.history)

    @property
    def _learned_from(self) -> int:
        return len(self.filters.update.soundings) if self.filters else 0

    @property
    def _filtered(self) -> slice:
        return slice(-self.length // 2, None)

    def strength(self) -> float:
        """The mean power of its channel, as it is received now."""
        levels = [_power(each.srs, each) for each in self.history if each.centre is not None]
        level = sum(levels) / max(len(levels), 1)
        return self.gain * max(level - self.noise_power, LEAST_ERROR * level)

    def add(self, srs: Tensor) -> bool:
        """Take the next sounding, and say whether the user has started afresh."""
        self.received = [*self.received, srs][-INSPECTED:]
        sounding = UserSounding.of(srs if self.offset is None else srs / self.offset)
        unexplained, self.unexplained = self.unexplained, None
        if sounding.centre is None:
            self.age += 1
            return False
        if not 1 / MAX_GAIN < self.gain < MAX_GAIN:  # Small errors in its jumps have added up.
            self.noise_power, self.offset = self.noise_power * self.gain, None
            self._restart(UserSounding.of(srs))
            return True
        if not self.is_active:
            self._restart(sounding)
            return True

        explained = self._explained(sounding)
        if explained is not None:
            self._append(explained)
            return False
        # It is a burst, a lost sounding, or the first of new paths. The next one tells which.
        if unexplained is not None and _is_coherent(unexplained, sounding.srs):
            self._restart(UserSounding.of(unexplained))
            self._append(sounding)
            return True
        if not self._is_outlier(sounding):
            self._restart(sounding)
            return True
        self.unexplained, self.age = sounding.srs, self.age + 1
        return False

    def expect_jumps(self, are_found: bool) -> None:
        """Align every sounding if the inspection or this user's own changes show jumps."""
        are_found = are_found or self.changes.are_of_phase(self.noise_power)
        are_found = are_found and not self.changes.are_smooth(self.noise_power)
        self.jumps = are_found
        if not are_found:
            self.jump_mean, self.jump_error = 1.0, 0.0

    def adopt(self, filters: Filters) -> None:
        """Go on with new filters. The soundings that gave them are in their strong bins already."""
        fitted, update = filters.spectra.fitted, filters.update.soundings
        schedule = fitted.atoms.schedule
        times, parts = schedule.times.tolist(), schedule.parts.tolist()
        learned = zip(times, parts, fitted.series[0].unbind(1), strict=True)
        bins = {id(update[time - 1]): (part, values) for time, part, values in learned}
        self._recent = [
            bins.get(id(each)) or filters.project(each) for each in self.history[self._filtered]
        ]
        self.filters, self._predictions = filters, {}

    def posterior(self, horizon: float, ignores_phase: bool = False) -> tuple[Tensor, Tensor]:
        """The mean ``[port, subcarrier]`` and its error covariance, without the jumps to come.

        A precoder ``ignores_phase``, so for it holding is scored without the common phase steps.
        """
        assert self.latest is not None
        lead = horizon + self.age
        if not self.is_active:
            mean, error = torch.zeros_like(self.latest), self.strength() / self.gain
        elif ignores_phase and self._is_only_turning():
            mean = self.latest
            error = max(
                self.changes.aligned * max(lead, 1) ** 2 - self.noise_power, self.noise_power
            )
            error = min(error, self.strength() / self.gain)
        elif lead <= 1 and self.scores.weight:
            weights, seen = self.scores.blend()
            mean = _weighted(weights, self._guesses(lead))
            error = max(seen - self.noise_power, self._least_error(weights, seen))
        else:
            mean, error = self._far_ahead(lead)
        predicted = self._predicted(lead) if self.is_active else None
        shape = self.latest @ self.latest.mH if predicted is None else predicted[1]
        covariance = shape * (self.gain * error / max(_mean_variance(shape), 1e-30))
        return mean if self.offset is None else mean * self.offset, covariance

    def _is_only_turning(self) -> bool:
        """Whether holding does far better than the blend, if the common phase does not count."""
        if not (self.changes.weight and self.scores.weight):
            return False
        return self.changes.aligned < thresholds.EXPLAINED_SHARE * self.scores.blend()[1]

    def _least_error(self, weights: np.ndarray, seen: float) -> float:
        """An error far below the noise can't be read from the scores, so the model's own counts."""
        own_noise = (weights[HOLDING] + 2 * weights[LINE]) ** 2 + weights[LINE] ** 2
        stated = weights[MODEL] ** 2 * self.scores.stated + own_noise * self.noise_power
        return max(min(float(stated), seen) / 2, 1e-3 * seen)

    def _far_ahead(self, lead: float) -> tuple[Tensor, float]:
        """The scores are of one subframe. Further on, the history shows how well holding does."""
        srs = torch.stack([each.srs for each in self.history], 1)[None, :, None]
        holding = Holding.of(srs, self.noise_power, [lead])
        plain, plain_error = (
            (holding.share * holding.latest)[0, :, 0, 0],
            float(holding.shrunk_error),
        )
        predicted = self._predicted(lead)
        if predicted is None or not self.scores.stated:
            return plain, plain_error
        # The model's error is off by the same odds against the channel's power as in the scores.
        mean, covariance = predicted
        strength, stated = float(holding.strength), _mean_variance(covariance)
        seen = self.scores.errors[MODEL, MODEL] - self.noise_power
        ratio = max(seen / self.scores.stated, 0.5)
        error = ratio * stated / (1 + (ratio - 1) * min(stated / strength, 1))
        apart = _energy(mean - plain) / mean.numel() + 1e-30
        weight = float(np.clip((plain_error - error + apart) / (2 * apart), 0, 1))
        blended = weight * error + (1 - weight) * (plain_error - weight * apart)
        return torch.lerp(plain, mean, weight), max(blended, min(error, plain_error) / 2)

    def _predicted(self, lead: float) -> tuple[Tensor, Tensor] | None:
        """The model's mean and error covariance, if it has filters."""
        if self.filters is None or not any(self._recent):
            return None
        if lead not in self._predictions:
            self._predictions = {key: kept for key, kept in self._predictions.items() if key == 1}
            self._predictions[lead] = self.filters.predict(self._recent, lead)
        return self._predictions[lead]

    def _guesses(self, lead: float) -> Tensor:
        """``[candidate, port, subcarrier]``. Holding stands in for those that are not ready."""
        assert self.latest is not None
        predicted = self._predicted(lead)
        model = self.latest if predicted is None else predicted[0]
        line = self.latest if self.slope is None else self.latest + lead * self.slope
        return torch.stack([model, self.latest, line, torch.zeros_like(model)])

    def _explained(self, sounding: UserSounding) -> UserSounding | None:
        """The sounding without any jump, or None if it does not follow from those before."""
        lead, is_outlier = self.age + 1, self._is_outlier(sounding)
        guesses = self._guesses(lead)
        if not self.scores.weight or not (guesses[HOLDING] * sounding.mask).any():
            return None if is_outlier else self._scored(sounding, guesses)
        weights, error = self.scores.blend()
        guess = _weighted(weights, guesses) * sounding.mask
        usual = lead**2 * max(error, self.noise_power)
        is_surprise = _is_surprise(sounding.srs - guess, sounding, usual, self.scores.weight)
        if not (is_surprise or self.jumps or is_outlier):
            return self._scored(sounding, guesses)
        if is_outlier and self._is_empty(sounding):
            return None

        jump = _jump(guess, sounding.srs, _power(guess, sounding) + error)
        aligned = UserSounding.of(sounding.srs / jump)
        before, after = (_power(each.srs - guess, each) for each in (sounding, aligned))
        is_left = _is_surprise(aligned.srs - guess, aligned, usual, self.scores.weight)
        if not is_left and _is_coherent(guess, aligned.srs):
            is_fade = not (is_surprise or self.jumps or after < thresholds.EXPLAINED_SHARE * before)
            if is_fade:
                return self._scored(sounding, guesses)
            self._take_out(jump)
            return self._scored(aligned, guesses)
        is_worse_than_zero = before > _power(sounding.srs, sounding)
        if is_outlier or (is_surprise and is_worse_than_zero):
            return None
        return self._scored(sounding, guesses)

    def _take_out(self, jump: Tensor) -> None:
        self.offset = jump if self.offset is None else self.offset * jump
        if self.jumps:
            share = 1 - MEMORY**0.25  # Each jump is a single number, so it takes a longer memory.
            unit = jump / max(1.0, float(jump[0].abs()))
            self.jump_error += share * (
                _energy(unit - self.jump_mean) / len(jump) - self.jump_error
            )
            self.jump_mean += share * (float(unit.real.mean()) - self.jump_mean)

    def _scored(self, sounding: UserSounding, guesses: Tensor) -> UserSounding:
        """Backtest the candidates on it, if they were for the next subframe."""
        if self.age:
            return sounding
        errors = sounding.srs - guesses
        errors = (errors if sounding.is_whole else errors[..., sounding.mask]).flatten(1)
        products = (errors @ errors.mH).real.double().numpy() / errors.shape[1]
        predicted = self._predicted(1)
        for candidate, guess in ((MODEL, predicted), (LINE, self.slope)):
            if guess is None:
                products[candidate, candidate] *= STAND_IN_PENALTY
        if predicted is None:
            stated = max(products[MODEL, MODEL] - self.noise_power, self.noise_power)
        else:
            stated = _mean_variance(predicted[1])
        self.scores.add(products, float(stated))
        return sounding

    def _is_empty(self, sounding: UserSounding) -> bool:
        """Whether it has just the noise's power, where the user has far more."""
        assert self.latest is not None
        entries = int(sounding.mask.sum()) * len(sounding.srs)
        doubt = (GIVEN_MARGIN + thresholds.SIGMAS / entries**0.5) * self.noise_power
        if abs(_power(sounding.srs, sounding) - self.noise_power) > doubt:
            return False
        signal = _power(self.latest, sounding) - self.noise_power
        has_fallen = signal > thresholds.OUTLIER_RATIO * doubt
        return has_fallen and not _is_coherent(self.latest, sounding.srs)

    def _is_outlier(self, sounding: UserSounding) -> bool:
        """Whether its power is far from the last one's, or is that of the noise."""
        last = self.history[-1]
        ratio = _power(sounding.srs, sounding) / _power(last.srs, last)
        return max(ratio, 1 / ratio) > thresholds.OUTLIER_RATIO or self._is_empty(sounding)

    def _append(self, sounding: UserSounding) -> None:
        assert self.latest is not None
        missed = [UserSounding.of(torch.zeros_like(sounding.srs))] * self.age if self.age else []
        bins = self.filters.project(sounding) if self.filters else None
        if self.filters and not bins:  # It has changed its comb or its part of the band.
            self.filters, self.scores = None, Scores()
        is_alike = torch.equal(sounding.mask, self.history[-1].mask)
        self.slope = (
            (sounding.srs - self.latest) * sounding.mask / (self.age + 1) if is_alike else None
        )
        self.latest = sounding.srs.where(sounding.mask, self.latest)
        self.history = [*self.history, *missed, sounding][-self.length :]
        self._recent = [*self._recent, *[None] * self.age, bins][self._filtered]
        self.age, self.unlearned, self._predictions = 0, self.unlearned + 1, {}
        self._backtest_aligning()

    def _backtest_aligning(self) -> None:
        if len(self.received) < 2:
            return
        *before, earlier, later = (each.flatten() for each in self.received[-3:])
        product = complex(torch.vdot(earlier, later))
        if not product:
            return
        sizes = 2 * (_energy(earlier) * _energy(later)) ** 0.5  # A step of the gain does not count.
        whole, aligned = sizes - 2 * product.real, sizes - 2 * abs(product)
        has_line = bool(before) and torch.equal(before[0] != 0, later != 0)
        bend = _energy(later - 2 * earlier + before[0]) if has_line else whole
        unit = int(later.count_nonzero()) * self.gain
        self.changes.add(whole / unit, aligned / unit, bend / unit)
        if has_line and (not self.jumps or self.changes.are_smooth(self.noise_power)):
            self.expect_jumps(are_found=False)

    def _restart(self, sounding: UserSounding) -> None:
        self.history, self.latest, self.slope = [sounding], sounding.srs, None
        self.filters, self.scores, self._recent, self._predictions = None, Scores(), [], {}
        self.age, self.unlearned, self.changes = 0, 1, Changes()

    def state(self) -> dict[str, Any]:
        scores = {
            "errors": self.scores.errors.tolist(),
            "stated": float(self.scores.stated),
            "weight": self.scores.weight,
        }
        return {name: getattr(self, name) for name in _SAVED} | {
            "history": [each.srs for each in self.history],
            "received": self.received,
            "changes": dict(vars(self.changes)),
            "scores": scores,
            "learned": self.filters.update.state() if self.filters else None,
        }

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Track":
        """Without its filters, which its spectrum update gives again."""
        scores = state["scores"] | {"errors": np.array(state["scores"]["errors"])}
        return cls(
            **{name: state[name] for name in _SAVED},
            history=[UserSounding.of(srs) for srs in state["history"]],
            received=state["received"],
            scores=Scores(**scores),
            changes=Changes(**state["changes"]),
        )


def _is_surprise(residual: Tensor, sounding: UserSounding, usual: float, soundings: float) -> bool:
    """Whether an error is significantly and far above the usual one, by Fisher's F."""
    ratio = _power(residual, sounding) / usual
    if ratio < thresholds.MIN_SURPRISE:
        return False
    freedom = 2 * float(independent_entries(residual))
    return ratio > fdtri(freedom, freedom * soundings, 1 - thresholds.FALSE_ALARM)


def _is_coherent(first: Tensor, second: Tensor) -> bool:
    """Whether the two have more in common than white noise has with anything."""
    shared = (first != 0) & (second != 0)
    first, second, entries = first[shared], second[shared], int(shared.sum())
    if entries < 2:
        return False
    coherence = abs(complex(torch.vdot(first, second))) ** 2 / (_energy(first) * _energy(second))
    return max(0, 1 - coherence) ** (entries - 1) < thresholds.CANDIDATE_FALSE_ALARM


def _jump(guess: Tensor, srs: Tensor, expected_power: float) -> Tensor:
    """The common gain, phase and delay between the two, as factors ``[subcarrier]``."""
    sizes = Steps.of(torch.stack([guess, srs], 1)[None].to(torch.complex128), 0).sizes[:, 0, 0]
    sizes[1] = np.log(_energy(srs) / int(srs.any(0).sum()) / len(srs) / expected_power) / 2
    return factors_of(sizes, srs.shape[1]).to(srs.dtype)


def _weighted(weights: np.ndarray, guesses: Tensor) -> Tensor:
    return torch.tensordot(torch.from_numpy(weights).to(guesses), guesses, 1)


def _mean_variance(covariance: Tensor) -> float:
    return float(covariance.trace().real) / len(covariance)


def _power(values: Tensor, sounding: UserSounding) -> float:
    """The mean over what is sounded."""
    values = values if sounding.is_whole else values[:, sounding.mask]
    return _energy(values) / values.numel()


def _energy(values: Tensor) -> float:
    flat = values.flatten()
    return float(torch.vdot(flat, flat).real)
