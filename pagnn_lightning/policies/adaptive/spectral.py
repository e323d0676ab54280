"""Prediction from each user's own Doppler spectra, for any speed, history and hopping."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from pagnn_lightning.errors import check_positive, check_range
from pagnn_lightning.policies.adaptive.delays import (
    DELAY_FEATURES,
    LINK_FEATURES,
    POWER_FEATURES,
    delay_side_information,
    link_side_information,
    power_features,
)
from pagnn_lightning.policies.adaptive.lines import (
    BIN_FEATURES,
    LineRound,
    Neighbours,
    atom_features,
    bin_features,
    bounded,
)
from pagnn_lightning.policies.adaptive.spectrum import (
    LOG_UNIT,
    BeamDelayBlock,
    Context,
    SpectrumRound,
    first_guess,
    limited,
)
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.policies.predictor import Predictor, require_room
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.axes import Axis, fold
from pagnn_lightning.radio.devices import take
from pagnn_lightning.radio.measures import power, summed_power
from pagnn_lightning.solvers.beam_delays import BeamDelays
from pagnn_lightning.solvers.beams import lines_of
from pagnn_lightning.solvers.combs import merged, rows_by_pattern
from pagnn_lightning.solvers.delay_windows import DelayWindow, delay_windows
from pagnn_lightning.solvers.doppler_spectra import (
    Atoms,
    Conditioned,
    Evidence,
    with_one_spectrum,
)
from pagnn_lightning.solvers.schedule import Schedule

MAX_HISTORY = 64  # Earlier soundings are left out.
MIN_STRONG = 192
# A history of fewer soundings shows less of a weak bin's own spectrum, so fewer bins get one.
LONG_HISTORY = 12
NOISE_PEAK = 4  # Noise alone seldom gives a bin more than this mean power over its soundings.
TOLERANCE = 1e-5  # Of the solve. With a looser one, rounding moves a prediction by some per cent.
# The shares of the training batches that are given the speed, and that lack the array's geometry.
GIVEN_SHIFT_SHARE, UNKNOWN_ARRAY_SHARE = 1 / 3, 1 / 6
PASSED_ON = 5  # Features that the first network gives each bin, besides its power.
NOT_GIVEN = -1  # In place of a user's largest Doppler shift.
MAX_STRENGTH = 30  # A spectrum's power stays below so many times that of its series.
_OF_A_USER = (Axis.ANTENNA, Axis.SUBFRAME, Axis.SUBCARRIER)


@dataclass(frozen=True)
class Spectra:
    """What the channels of some users are made of. It changes slowly, so a tracker keeps it.

    Attributes:
        view: Their modes, beams and delays.
        largest_shifts: As they were given, or −1: ``[vector]``.
        series: All their bins' amplitudes in units of the noise, ``[vector, bin, sounding]``.
        strengths: Those bins' powers, ``[vector, bin, 1]``.
        strong: The numbers of the bins that have Doppler spectra, ``[vector, strong bin, 1]``.
        fitted: Those bins under their spectra.
        state: The network's, for each of them.
    """

    view: BeamDelays
    largest_shifts: Tensor
    series: Tensor
    strengths: Tensor
    strong: Tensor
    fitted: Conditioned
    state: Tensor


class SpectralPredictor(Predictor):
    """Finds the Doppler spectrum of each of a user's beams and delays, and predicts by it.

    A *bin* is one beam at one delay. Each strong bin gets a spectrum of its own, and the weak ones
    share one. It uses the last 64 soundings, and on a wide band it works within a window around
    each user's delays. It serves any array, comb and hopping, and no weight is tied to a size.

    It needs no speed, and does not read the observation's ``doppler``. If that has a
    ``user_doppler``, it takes it as a prior on each user's largest Doppler shift.

    Args:
        width: The number of hidden features of a group of neighbouring bins, and of a strong bin.
        layers: The number of residual blocks of the network that finds the bins' powers. With 0 it
            is left out, along with the weak bins, the delay window and the removal of leakage.
        line_width: The number of hidden features of one Doppler shift of a strong bin.
        rounds: The number of passes that refine the Doppler spectra.
        strong_share: The share of a user's bins that get spectra of their own, or at least 192. A
            history of L < 12 soundings takes L/12 of that share, unless ``layers`` is 0.
    """

    method = "spectral-predictor"
    recipe = Recipe(learning_rate=0.003, batch_size=1, steps=2000)
    uses = ("noise_power", "motion", "user_doppler", "schedule")
    is_wideband = True
    takes_narrowband = True
    serves_arrays = "any"
    # In revision 0, the solve stopped at its first small step. Revision 1 had a looser tolerance,
    # no delay window, and as many strong bins for a short history as for a long one.
    revision = 2
    # On a fixed link, revision 0 was given the speed and the array always or never.
    training_revision = 1

    def __init__(
        self,
        width: int = 24,
        layers: int = 2,
        line_width: int = 16,
        rounds: int = 3,
        strong_share: float = 0.05,
    ) -> None:
        super().__init__()
        check_positive(width=width, line_width=line_width, rounds=rounds, strong_share=strong_share)
        check_range("layers", layers, 0)
        self.layers, self.strong_share = layers, strong_share
        # Stored weights fix the layers' names. `timing` embeds each delay's place, `powers` finds
        # the bins' powers, `noise` gives a bin's white part, and `error` corrects its variance.
        if layers:
            self.context = Context(LINK_FEATURES + 2, width, array_axes=2)
            self.timing = nn.Linear(DELAY_FEATURES, width, bias=False)
            self.powers = SpectrumRound(
                POWER_FEATURES, 2 + PASSED_ON, width, layers, array_axes=2, block=BeamDelayBlock
            )
            passed_on = 1 + PASSED_ON
        else:
            self.log_weak = nn.Parameter(torch.zeros(()))
            passed_on = 1
        self.read = nn.Linear(passed_on + BIN_FEATURES, width)
        self.rounds = nn.ModuleList(LineRound(width, line_width) for _ in range(rounds))
        self.noise = nn.Linear(width, 2)
        self.error = nn.Sequential(nn.Linear(width + 2, width), nn.SiLU(), nn.Linear(width, 3))
        for weight in (*self.noise.parameters(), *self.error[-1].parameters()):
            nn.init.zeros_(weight)

    def prediction(self, observation: Observation) -> Prediction:
        return self.predictions(observation, [observation.horizon])[0]

    def posteriors(self, observation: Observation, horizons: Sequence[float]) -> Estimate:
        predictions = self.predictions(observation, horizons)
        return Estimate.concatenated([prediction.as_estimate() for prediction in predictions])

    def predictions(self, observation: Observation, horizons: Sequence[float]) -> list[Prediction]:
        """A :class:`Prediction` for each of the ``horizons``, which are in subframes.

        The observation's SRS must have all five axes. The spectra are found only once.
        """
        require_room(self, observation)
        noise_power = observation.noise_power
        srs = fold(observation.sounded_srs()[..., -MAX_HISTORY:, :], _OF_A_USER)
        srs = srs / math.sqrt(noise_power)
        masks = fold(observation.mask()[..., -MAX_HISTORY:, :], _OF_A_USER)[:, 0]
        masks = masks & srs.ne(0).any((1, 3))[..., None].cpu()  # Zeros are missed soundings.
        largest_shifts = self._largest_shifts(observation)

        groups, results = [], []
        for rows in rows_by_pattern(masks, srs):
            lines, mask = lines_of(observation.array), masks[rows[0]]
            if self.training and _happens(UNKNOWN_ARRAY_SHARE):
                lines = lines.reshape(-1, 1)
            alike = take(srs, 0, rows)
            # With no layers the side lobes stay, and on fewer tones they are stronger.
            windows = (
                delay_windows(alike, mask, lines) if self.layers else [DelayWindow.whole(alike)]
            )
            for window in windows:
                groups.append(rows[window.rows])
                own_srs, shifts = take(alike, 0, window.rows), take(largest_shifts, 0, groups[-1])
                results.append(self._in_window(window, own_srs, mask, lines, shifts, horizons))

        samples, _, users, _, _ = observation.srs.shape
        means, errors, profiles = (
            part.unflatten(0, (samples, users)) for part in merged(groups, results)
        )
        predictions = []
        for number in range(len(horizons)):
            mean = means[:, :, number].transpose(1, 2) * math.sqrt(noise_power)
            error = errors[:, :, number] * noise_power
            predictions.append(Prediction(mean, error, profiles[:, :, number]))
        return predictions

    def _in_window(
        self,
        window: DelayWindow,
        srs: Tensor,
        mask: Tensor,
        lines: Tensor,
        largest_shifts: Tensor,
        horizons: Sequence[float],
    ) -> tuple[Tensor, ...]:
        """:meth:`learn` and :meth:`_predict` on the window's tones, for all the subcarriers."""
        srs, mask = window.narrowed(srs), mask[:, : window.tones]
        narrowing = window.subcarriers / window.tones
        *_, spectra = self.learn(srs, mask, lines, largest_shifts, self.layers > 0, narrowing)
        assert spectra is not None
        mean, covariance, profile = self._predict(spectra, horizons)
        if window.is_whole:
            return mean, covariance, profile
        # The same error is spread evenly over more subcarriers.
        covariance = covariance / narrowing
        return window.widened(mean), covariance, profile[..., :1].expand(-1, -1, window.subcarriers)

    def learn(
        self,
        srs: Tensor,
        mask: Tensor,
        lines: Tensor,
        largest_shifts: Tensor,
        predicts_weak: bool = False,
        narrowing: float = 1,
    ) -> Generator[Spectra | None, None, None]:
        """Infer the spectra of some users. This is the forward pass, and it changes no weight.

        It yields None after each stage, so that a tracker can spread the work over several
        soundings. The last thing that it yields is the :class:`Spectra`.

        Args:
            srs: ``[vector, port, subframe, subcarrier]``, in units of the noise.
            mask: What they all sound, ``[subframe, subcarrier]``.
            lines: The ports as ``[line, antenna]``.
            largest_shifts: In cycles per subframe, or −1 if not known: ``[vector]``.
            predicts_weak: Whether the caller predicts the weak bins too, so that a short history
                needs fewer strong ones.
            narrowing: How many of the band's subcarriers each one of this SRS stands for.

        :meta private:
        """
        schedule = Schedule.of(mask if mask.any() else ~mask)  # Zeros give zeros.
        soundings = schedule.gathered(srs).transpose(1, 2).flatten(1, 2)
        view = BeamDelays(soundings, schedule.sounded, lines)
        series, strengths, passed_on = self._bins(view, schedule, narrowing)
        yield None

        strong = self._strong_bins(series, strengths, schedule, predicts_weak)
        own = series.take_along_dim(strong, 1)  # [vector, strong bin, sounding]
        strength = power(own).mean(2, keepdim=True) + 1e-3
        atoms, neighbours = Atoms(own, schedule), Neighbours(strong[..., 0], view.bins)
        features = atom_features(atoms, largest_shifts)
        of_bins = bin_features(strength, atoms, largest_shifts)
        state = self.read(torch.cat([passed_on.take_along_dim(strong, 1), of_bins], 2))
        spectrum = strength * atoms.prior[:, None]  # With it, the series is about white.
        evidence = Evidence(atoms.matched(own) / (strength + 1), own.shape[2] / (strength + 1))
        for number, refine in enumerate(self.rounds, start=1):
            yield None
            state, spectrum = refine(state, spectrum, evidence, neighbours, atoms, features)
            spectrum = spectrum / (1 + spectrum.sum(2, keepdim=True) / (MAX_STRENGTH * strength))
            # The white part is the noise, and a jitter that grows with the bin's power.
            log_noise, jitter = bounded(self.noise(state)).split(1, 2)
            white = log_noise.exp() + (2 * jitter - 7).exp() * strength
            fitted = Conditioned(atoms, own, spectrum, white)
            if number < len(self.rounds):
                yield None
                evidence = fitted.evidence()
        yield None
        yield Spectra(view, largest_shifts, series, strengths, strong, fitted, state)

    def with_guessing(self, error: Tensor, spectra: Spectra) -> Tensor:
        """Correct the error variance ``[vector, strong bin, target]`` for inexact spectra.

        Conditioning takes the spectra as known. The network scales that error, and adds a share
        of the bin's power and a floor.

        :meta private:
        """
        strength = spectra.fitted.spectrum.sum(2, keepdim=True)
        share = error.detach() / (strength.detach() + 1e-9)
        own = torch.stack([share.sqrt(), (share + 1e-6).log() / LOG_UNIT], 3)
        inputs = torch.cat([spectra.state[:, :, None].expand(*error.shape, -1), own], 3)
        scale, guess, floor = bounded(self.error(inputs)).unbind(3)
        return error * scale.exp() + strength * (2 * guess - 5).sigmoid() + (floor - 3).exp()

    def _largest_shifts(self, observation: Observation) -> Tensor:
        """``[vector]``, or ``NOT_GIVEN``. Some training batches are given the link's."""
        is_drawn = self.training and _happens(GIVEN_SHIFT_SHARE)
        shifts = observation.table("doppler").flatten()
        if is_drawn or observation.user_doppler is not None:
            return shifts
        return torch.full_like(shifts, NOT_GIVEN)

    def _strong_bins(
        self, series: Tensor, strengths: Tensor, schedule: Schedule, predicts_weak: bool
    ) -> Tensor:
        """The numbers of the bins that get Doppler spectra, ``[vector, strong bin, 1]``."""
        bins = series.shape[1]
        share = self.strong_share * schedule.hops**0.5
        if predicts_weak:
            share *= min(1, len(schedule.times) / LONG_HISTORY)
        wanted = round(share * bins)
        powers = summed_power(series, 2) if self.layers else strengths[..., 0]
        return powers.topk(min(bins, max(MIN_STRONG, wanted)), sorted=False).indices[..., None]

    def _bins(
        self, view: BeamDelays, schedule: Schedule, narrowing: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each bin's amplitudes, its power, and what is passed on: ``[vector, bin, ...]``."""
        if not self.layers:
            series = view.by_bin(view.amplitudes())
            excess = power(series).mean(2, keepdim=True) - 1
            strengths = (excess.relu() + 0.01 * excess.sigmoid()) * self.log_weak.exp()
            return series, strengths, strengths.detach().log1p() / LOG_UNIT
        link = [math.log(len(schedule.times)) - 2, math.log(schedule.hops)]
        full_grid = view.grid[0], round(narrowing * view.grid[1])
        state = self.context(view.grid, *link_side_information(view), *link, full_grid=full_grid)
        state = state + self.timing(delay_side_information(view))
        features = power_features(view, view.amplitudes())
        _, outputs = self.powers(state, features, view.grid, view.modes)
        guess = first_guess(features)
        log_powers = limited(guess + outputs[:, :1], guess)
        amplitudes = view.without_leakage(log_powers[:, 0].exp(), TOLERANCE)
        strengths = (log_powers + outputs[:, 1:2]).clamp(max=30).exp()
        passed_on = torch.cat([log_powers / LOG_UNIT, outputs[:, 2:]], 1)
        return view.by_bin(amplitudes), view.by_bin(strengths), view.by_bin(passed_on)

    def _predict(self, spectra: Spectra, horizons: Sequence[float]) -> tuple[Tensor, ...]:
        """The mean, the error covariance and its profile, each ``[vector, horizon, ...]``."""
        fitted, atoms, view = spectra.fitted, spectra.fitted.atoms, spectra.view
        targets = torch.cat([atoms.ahead(each, spectra.largest_shifts) for each in horizons], 2)
        mean, error = fitted.predict(targets)
        errors = spectra.strengths.expand(-1, -1, targets.shape[2])
        means = torch.zeros_like(errors, dtype=mean.dtype)
        if self.layers:  # The weak bins share the mean shape of the strong ones' spectra.
            totals = fitted.spectrum.sum(2, keepdim=True) + fitted.noise
            shape = (fitted.spectrum / totals).sum(1, keepdim=True)
            shape = (shape / shape.sum(2, keepdim=True)).detach()
            # The network underrates the strongest of them, whose own power is clear of the noise.
            own_powers = summed_power(spectra.series, 2)[..., None] / spectra.series.shape[2]
            strengths = spectra.strengths.maximum(own_powers - NOISE_PEAK)
            means, errors = with_one_spectrum(atoms, spectra.series, strengths, shape, targets)
        places, hops = spectra.strong.expand_as(mean), atoms.schedule.hops
        means = means.scatter(1, places, mean).split(hops, 2)
        errors = errors.scatter(1, places, self.with_guessing(error, spectra)).split(hops, 2)
        channels, covariances, profiles = [], [], []
        for mean, error in zip(means, errors, strict=True):  # One horizon at a time.
            channels.append(channel_of(view, atoms.schedule, mean))
            covariance, profile = error_of(view, atoms.schedule, error)
            covariances.append(covariance)
            profiles.append(profile)
        return torch.stack(channels, 1), torch.stack(covariances, 1), torch.stack(profiles, 1)


class SpectralPrecoder(RobustPrecoder):
    """Predicts by :class:`SpectralPredictor`, and takes the robust step for each group.

    It takes that predictor's arguments too, and the same weights serve both.

    Args:
        iterations: The number of updates in the robust step.
    """

    method = "spectral"
    recipe = Recipe(learning_rate=0.003, batch_size=1, steps=1000)
    predictor_class = SpectralPredictor


def channel_of(view: BeamDelays, schedule: Schedule, amplitudes: Tensor) -> Tensor:
    """``[vector, port, subcarrier]``, from ``[vector, bin, part]``."""
    parts = [view.from_bins(part.reshape(-1, *view.bins)) for part in amplitudes.unbind(2)]
    return schedule.joined(parts)


def error_of(view: BeamDelays, schedule: Schedule, errors: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance and its profile over the subcarriers, from ``[vector, bin, part]``."""
    covariance = view.covariance(errors.mean(2).view(-1, *view.bins))
    levels = errors.mean(1)
    levels = levels / levels.mean(1, keepdim=True)  # [vector, part]
    on_subcarriers = levels[..., None].expand(-1, -1, len(schedule.sounded))
    return covariance, schedule.joined(list(on_subcarriers.unbind(1)))


def _happens(chance: float) -> bool:
    """A draw from the generator that ``seed_everything`` seeds and that a checkpoint keeps."""
    return float(torch.rand((), device="cpu")) < chance
