"""One series of a user's soundings, with its filters, its running scores and its predictions."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
import torch

from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.holding import LEAST_SHARE
from pagnn_lightning.receiver.tracker.candidates import (
    HOLDING,
    LINE,
    MODEL,
    TURNING,
    ZERO,
    Posterior,
    blend_of_two,
    blend_variance,
    filled,
    guesses_of,
)
from pagnn_lightning.receiver.tracker.filters import Filtered, Filters, Projection
from pagnn_lightning.receiver.tracker.jumps import (
    Expectation,
    Jump,
    aligned_error_share,
    is_coherent,
)
from pagnn_lightning.receiver.tracker.scores import RunningMean, Scores, blend
from pagnn_lightning.receiver.tracker.soundings import UserSounding, energy, mean_power
from pagnn_lightning.receiver.tracker.spectrum_update import PendingUpdate, SpectrumUpdate

LEAST_ERROR = 0.05  # Of an error with the noise in it. The noise is not known better than that.
# Holding stands in for a candidate that is not ready, but earns it no weight.
STAND_IN_PENALTY = 1.1
# The soundings that are filtered are so many, or half of a longer history.
TAPS = 16
LEAST_SCORE_SHARE = 1e-3  # The scores from before the first filters count for next to nothing.


class Event(IntEnum):
    """How far a sounding puts the noise power in doubt."""

    USUAL = 0
    SURPRISE = 1
    START = 2


@dataclass
class Track:
    """A user's soundings without their jumps.

    A jump's phase and delay are taken out of all later soundings. Its gain is given to the earlier
    ones instead, so that all powers are those of the last sounding, and no error in a gain lasts.

    Attributes:
        length: The soundings that are learned from.
        aligns: Whether every sounding is taken to have a jump, and not only a surprising one.
        noise_power: That of the soundings, or an upper bound on it.
        history: They end with the last that has arrived.
        age: The soundings that it has missed since.
        latest: On each subcarrier, the last sounding that has covered it.
        offset: The phase and delay that its jumps add up to, ``[subcarrier]``.
        unexplained: The last sounding, if it had nothing to do with those before.
        unlearned: The soundings since its last spectrum update began.
        recent_jump: The soundings for which its last jump is still in its history.
        scores: Those of the candidates, one subframe ahead.
        stated: The error variance that the model has stated for those predictions.
        aligned_share: The least share of their error that aligning would have left.
        correlation: That of each sounding with the one before, whose angle is the usual step.
    """

    length: int
    aligns: bool = False
    noise_power: float = 0.0
    history: list[UserSounding] = field(default_factory=list)
    age: int = 0
    latest: np.ndarray | None = None
    offset: np.ndarray | None = None
    unexplained: np.ndarray | None = None
    unlearned: int = 0
    recent_jump: int = 0
    scores: Scores = field(default_factory=Scores)
    stated: RunningMean = field(default_factory=RunningMean)
    aligned_share: RunningMean = field(default_factory=RunningMean)
    correlation: RunningMean = field(default_factory=RunningMean)
    filters: Filters | None = None
    pending: PendingUpdate | None = None
    _recent: list[Projection | None] = field(default_factory=list)
    _filtered: dict[float, Filtered] = field(default_factory=dict)
    _next_guesses: np.ndarray | None = None

    @property
    def is_active(self) -> bool:
        """Whether it has sounded within the length of a history."""
        return self.latest is not None and self.age < self.length

    @property
    def strength(self) -> float:
        """The mean power of its channel."""
        level = mean_power(self.history)
        return max(level - self.noise_power, LEAST_ERROR * level)

    @property
    def follows_drift(self) -> bool:
        """Whether its filters adapt between its spectrum updates."""
        return self.filters is not None and self.filters.is_regular(self._recent)

    @property
    def _taps(self) -> int:
        return min(self.length, max(TAPS, self.length // 2))

    @property
    def _has_slope(self) -> bool:
        return len(self.history) > 1 and self.history[-1].is_like(self.history[-2])

    @property
    def learned_from(self) -> int:
        """The soundings that its filters come from."""
        return len(self.filters.update.soundings) if self.filters else 0

    def add(self, sounding: UserSounding) -> Event:
        """Take the next sounding."""
        unexplained, self.unexplained = self.unexplained, None
        if not sounding.tones:
            self.age += 1
            return Event.USUAL
        if self.offset is not None:
            sounding = sounding.turned(self.offset.conj())
        if not self.is_active:
            self._restart(sounding)
            return Event.START

        expectation = self._expectation()
        verdict = expectation.judge(sounding, self.aligns)
        if verdict.follows:
            if verdict.jump:
                self._take_out(verdict.jump)
                sounding = sounding.turned(verdict.jump.phasors.conj())
            if not self.age:
                self._backtest(sounding, expectation.guess)
            self._append(sounding)
            return Event.SURPRISE if verdict.is_surprise else Event.USUAL

        # It is a burst, a lost sounding, or the first of new paths. The next one tells which.
        if unexplained is not None and is_coherent(unexplained, sounding.srs):
            self._restart(UserSounding.of(unexplained))
            self._append(sounding)
            return Event.START
        if verdict.is_outlier:
            self.unexplained, self.age = sounding.srs, self.age + 1
        else:
            self._restart(sounding)
        return Event.SURPRISE

    def next_update(self) -> SpectrumUpdate:
        """The spectrum update for its history as it is now."""
        return SpectrumUpdate(tuple(self.history), math.sqrt(self.noise_power))

    def adopt(self, filters: Filters) -> None:
        """Go on with new filters."""
        learned = filters.learned()
        recent = self.history[-self._taps :]
        self._recent = [learned.get(id(each)) or filters.project(each) for each in recent]
        # The scores say little of filters that are learned from far more soundings than the last.
        share = min(self.learned_from / len(filters.update.soundings) + LEAST_SCORE_SHARE, 1)
        self.scores, self.stated = self.scores.aged(share), self.stated.aged(share)
        self.filters = filters
        self._forget_predictions()

    def posterior(self, horizon: float, unshrunk: bool = False) -> Posterior:
        """The channel so many subframes after the last update, without the jumps to come.

        If ``unshrunk``, the mean leaves out the candidate zero, and has the larger error for it.
        """
        assert self.latest is not None
        lead = horizon + self.age
        if not self.is_active:
            return Posterior(np.zeros_like(self.latest), self.strength)
        if lead == 1 and self.scores.count:
            mean, variance = self._blended(1), self._variance()
            if unshrunk:
                factor = float(1 / (1 - (1 - LEAST_SHARE) * self.scores.weights[ZERO]))
                variance += (factor - 1) ** 2 * energy(mean) / mean.size
                mean = mean * factor
        else:
            mean, variance = self._at_any_lead(lead)
        return Posterior(mean if self.offset is None else mean * self.offset, variance)

    def error_shape(self, horizon: float) -> np.ndarray:
        """The error's covariance ``[port, port]`` over its variance."""
        assert self.latest is not None
        filtered = self._model(horizon + self.age) if self.is_active else None
        if filtered:
            return filtered.design.error_shape
        latest = torch.from_numpy(self.latest)
        return (latest @ latest.mH).numpy() * (len(latest) / energy(self.latest))

    def _variance(self) -> float:
        """That of the blend one subframe ahead."""
        return blend_variance(self.scores, self.stated.value, self.noise_power)

    def _at_any_lead(self, lead: float) -> Posterior:
        """The scores are of one subframe. At other leads, the history shows how holding does.

        That changes as slowly as the spectra, so it is read in the soundings that they came from.
        """
        assert self.latest is not None
        update = self.filters.update if self.filters else self.next_update()
        (share, error_share), level = update.holding(lead), mean_power(self.history)
        latest = self.latest if self.history[-1].is_whole else filled(self.latest, self.latest)
        held, held_error = share * latest, error_share * level
        if lead > 1 and self.scores.count:  # The user may have sped up since.
            held_error = max(held_error, self._variance())
        filtered = self._model(lead)
        if filtered is None or not self.stated.value:
            return Posterior(held, held_error)

        # The model's error is off by the same odds against the channel's power as in the scores.
        stated = filtered.design.error_share * level
        seen = float(self.scores.value[MODEL, MODEL]) - self.noise_power
        ratio = max(seen / self.stated.value, 0.5)
        error = ratio * stated / (1 + (ratio - 1) * min(stated / self.strength, 1))
        return blend_of_two(Posterior(filtered.mean, error), Posterior(held, held_error))

    def _model(self, lead: float) -> Filtered | None:
        """The model's prediction, if it has filters."""
        if self.filters is None or not any(self._recent):
            return None
        if lead not in self._filtered:
            self._filtered = {key: kept for key, kept in self._filtered.items() if key == 1}
            self._filtered[lead] = self.filters.predict(self._recent, lead)
        return self._filtered[lead]

    def _guesses(self, lead: int) -> np.ndarray:
        """``[candidate, port, subcarrier]``, over the whole band."""
        assert self.latest is not None
        if lead == 1 and self._next_guesses is not None:
            return self._next_guesses
        filtered = self._model(lead)
        model = None if filtered is None else filtered.mean
        slope = self.history[-1].srs - self.history[-2].srs if self._has_slope else None
        guesses = guesses_of(self.latest, lead, model, complex(self.correlation.value), slope)
        if not self.history[-1].is_whole:
            first = MODEL if model is None else HOLDING
            guesses[first:] = filled(guesses[first:], self.latest)
        if lead == 1:
            self._next_guesses = guesses
        return guesses

    def _blended(self, lead: int) -> np.ndarray:
        """The best blend. It keeps a little of the last sounding, and so has a direction."""
        weights = self.scores.weights.copy()
        weights[TURNING] += LEAST_SHARE * weights[ZERO]
        return blend(weights, self._guesses(lead))

    def _expectation(self) -> Expectation:
        assert self.latest is not None
        lead, scores = self.age + 1, self.scores
        guess = self._blended(lead) if scores.count else self.latest
        last_power = self.history[-1].power
        return Expectation(
            guess, scores.error, scores.count, lead, self.latest, last_power, self.noise_power
        )

    def _take_out(self, jump: Jump) -> None:
        assert self.latest is not None
        offset = jump.phasors if self.offset is None else self.offset * jump.phasors
        self.offset = offset / abs(offset)

        gain, power_ratio = jump.gain, jump.gain**2
        is_in_history = np.any([each.mask for each in self.history], 0)
        self.latest = np.where(is_in_history, self.latest * gain, self.latest)
        self.history = [each.scaled(gain) for each in self.history]
        self._recent = [
            Projection(each.part, each.amplitudes * gain) if each else None for each in self._recent
        ]
        self._forget_predictions()
        self.scores, self.stated = self.scores.scaled(power_ratio), self.stated.scaled(power_ratio)
        # The noise shares a step of the receiver's gain, which stands out from a user's own jumps.
        least_step = thresholds.OUTLIER_RATIO if self.recent_jump else thresholds.CLEAR_RATIO
        if max(power_ratio, 1 / power_ratio) > least_step:
            self.noise_power *= power_ratio
        self.recent_jump = self.length

    def _backtest(self, sounding: UserSounding, guess: np.ndarray) -> None:
        """Score the candidates on the sounding, of which ``guess`` is their blend's prediction."""
        products, filtered = sounding.error_products(self._guesses(1)), self._model(1)
        is_ready = {
            MODEL: filtered is not None,
            TURNING: self.correlation.count > 0,
            LINE: self._has_slope,
        }
        for candidate, ready in is_ready.items():
            if not ready:
                products[candidate, candidate] *= STAND_IN_PENALTY
        if filtered:
            stated = filtered.design.error_share * mean_power(self.history)
        else:
            stated = max(float(products[MODEL, MODEL]) - self.noise_power, self.noise_power)
        self.scores, self.stated = self.scores.after(products), self.stated.after(stated)
        if not self.aligns:
            self.aligned_share = self.aligned_share.after(aligned_error_share(guess, sounding))

    def _append(self, sounding: UserSounding) -> None:
        assert self.latest is not None
        projection = self.filters.project(sounding) if self.filters else None
        if self.filters and not projection:  # It has changed its comb or its part of the band.
            self.filters, self.scores, self.stated = None, Scores(), RunningMean()
        filtered = None if self.age else self._model(1)
        if self.filters and filtered and projection:
            self.filters.adapt(filtered, projection, self.noise_power)
        last = self.history[-1]
        if not self.age and sounding.is_like(last):
            product = complex(np.vdot(last.srs, sounding.srs)) / sounding.entries
            coefficient = product / math.sqrt(last.power * sounding.power)
            self.correlation = self.correlation.after(coefficient)
        if sounding.is_whole:
            self.latest = sounding.srs
        else:
            self.latest = np.where(sounding.mask, sounding.srs, self.latest)

        missed = [UserSounding.of(np.zeros_like(sounding.srs)) for _ in range(self.age)]
        self.history = [*self.history, *missed, sounding][-self.length :]
        self._recent = [*self._recent, *[None] * self.age, projection][-self._taps :]
        self.age, self.unlearned = 0, self.unlearned + 1
        self.recent_jump = max(self.recent_jump - 1, 0)
        self._forget_predictions()

    def _restart(self, sounding: UserSounding) -> None:
        """Begin anew from this sounding, with the noise power and the offset as they are."""
        fresh = Track(self.length, self.aligns, self.noise_power, [sounding], offset=self.offset)
        fresh.latest, fresh.unlearned = sounding.srs, 1
        vars(self).update(vars(fresh))

    def _forget_predictions(self) -> None:
        self._filtered, self._next_guesses = {}, None
