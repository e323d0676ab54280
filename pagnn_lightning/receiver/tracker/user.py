"""What a tracker keeps of one user: its soundings as they came, and aligned if that may help."""

from dataclasses import dataclass, field

import numpy as np

from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.tracker.candidates import Posterior
from pagnn_lightning.receiver.tracker.scores import Scores, blend
from pagnn_lightning.receiver.tracker.soundings import UserSounding, energy, mean_power
from pagnn_lightning.receiver.tracker.track import Event, Track

RECEIVED = 6  # The latest soundings, which are kept as they came.
JUMP_MEMORY = 0.95  # Each jump is a single number, so their running mean takes a long memory.


@dataclass
class User:
    """Aligning every sounding is a candidate, which has a track and running scores of its own.

    It undoes jumps of the phase, the gain and the timing, but blurs the Doppler spectra of a user
    who has none. Only the two tracks' predictions can tell which is the case.

    Attributes:
        plain: The track that takes out only a jump that is a surprise.
        aligned: The track that aligns every sounding, for as long as it could do better.
        received: The last few soundings as they came, whether or not they were used.
        scores: Those of both tracks' predictions and of zero, on the soundings with their jumps
            and relative to the soundings' power. They are kept only while there may be jumps.
    """

    plain: Track
    aligned: Track | None = None
    received: list[UserSounding] = field(default_factory=list)
    scores: Scores = field(default_factory=Scores)

    @property
    def tracks(self) -> list[Track]:
        return [self.plain] if self.aligned is None else [self.plain, self.aligned]

    @property
    def best(self) -> Track:
        """The track that predicts the channel best, if the jumps to come don't count."""
        error_to_beat = thresholds.MAX_ALIGNED_ERROR * self.plain.scores.error
        if self.aligned and self.aligned.scores.error < error_to_beat:
            return self.aligned
        return self.plain

    def add(self, sounding: UserSounding) -> Event:
        """Take the next sounding, and say what it was to the best track."""
        self.received = [*self.received, sounding][-RECEIVED:]
        guesses = self._guesses(1) if self._may_jump and sounding.tones else None
        best = self.best
        events = {track.aligns: track.add(sounding) for track in self.tracks}
        if guesses is not None and not any(track.age for track in self.tracks):
            level = max(sounding.power, *(sounding.power_of(guess) for guess in guesses))
            self.scores = self.scores.after(sounding.error_products(guesses) / level, JUMP_MEMORY)
        self._choose_tracks()
        if not self._may_jump:
            self.scores = Scores()
        return events[best.aligns]

    def prediction(self, horizon: float) -> Posterior:
        """The channel as it will be received, with the jumps to come."""
        best = self.best
        mean, variance = best.posterior(horizon)
        if not (self.scores.count and best.scores.count and horizon + best.age):
            return Posterior(mean, variance)
        jump_share = max(self.scores.error - best.scores.error / mean_power(best.history), 0)
        variance += jump_share * energy(mean) / mean.size
        return Posterior(blend(self.scores.weights, self._guesses(horizon)), variance)

    @property
    def _may_jump(self) -> bool:
        return self.aligned is not None or self.plain.recent_jump > 0

    def _guesses(self, horizon: float) -> np.ndarray:
        """The plain prediction, the aligned or else the plain one again, and zero."""
        means = [track.posterior(horizon).mean for track in self.tracks]
        return np.stack([means[0], means[-1], np.zeros_like(means[0])])

    def _choose_tracks(self) -> None:
        """A second track doubles the work, so it is kept only while it wins or could win."""
        plain = self.plain
        share = plain.aligned_share
        could_win = share.count and share.value < thresholds.MAX_ALIGNED_ERROR
        if self.aligned is None and could_win:
            self.aligned = Track(plain.length, aligns=True, noise_power=plain.noise_power)
            for sounding in self.received:
                self.aligned.add(sounding)
        elif self.aligned and not could_win and self.best is plain:
            self.aligned = None
