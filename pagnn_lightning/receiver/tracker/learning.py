"""Which track's spectra are learned next, and how much of that work one update does."""

from collections.abc import Collection
from dataclasses import dataclass

from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.adaptive.spectral import SpectralPredictor
from pagnn_lightning.receiver.tracker.filters import Filters
from pagnn_lightning.receiver.tracker.spectrum_update import PendingUpdate, SpectrumUpdate
from pagnn_lightning.receiver.tracker.track import Track
from pagnn_lightning.receiver.tracker.user import User

CATCHING_UP = 3  # The least effort while a track has not been learned from its whole history.
STAGE_BASE = 16  # A stage takes as long as this and its spectrum update's soundings.
# While all filters adapt, spectrum updates begin so many soundings apart at an effort of 1.
UPDATE_GAP = 10


@dataclass(frozen=True)
class Learner:
    """Spreads the spectrum updates over the soundings, one at a time.

    Attributes:
        network: The model.
        lines: The ports as ``[line, antenna]``.
        largest_shift: In cycles per subframe, or −1 if it is not given.
        effort: The stages in one update of the tracker, for a whole history.
    """

    network: SpectralPredictor
    lines: Tensor
    largest_shift: float
    effort: int

    def begin(self, update: SpectrumUpdate) -> PendingUpdate:
        return PendingUpdate(update, update.stages(self.network, self.lines, self.largest_shift))

    def filters_of(self, update: SpectrumUpdate) -> Filters:
        """All its stages at once."""
        *_, spectra = self.begin(update).stages
        assert spectra is not None
        return Filters(update, self.network, spectra)

    def work(self, users: Collection[User]) -> None:
        """The aligned tracks get time of their own, so that trying one never slows the others."""
        self._work_on([user.plain for user in users], share=1)
        aligned = [user.aligned for user in users if user.aligned]
        if aligned:
            self._work_on(aligned, share=len(aligned) / len(users))

    def _work_on(self, tracks: list[Track], share: float) -> None:
        """Go on with their spectrum updates, for that share of the usual time."""
        is_behind = any(_is_behind(track) for track in tracks)
        effort = max(self.effort, CATCHING_UP) if is_behind else self.effort
        work = share * effort * (STAGE_BASE + tracks[0].length)
        while work > 0:
            track = self._next(tracks)
            if track is None or track.pending is None:
                return
            work -= STAGE_BASE + len(track.pending.update.soundings)
            try:
                spectra = track.pending.advance()
            except InputError:  # The user has changed its comb or its part of the band.
                track.history, track.pending = track.history[-1:], None
                continue
            if spectra:
                track.adopt(Filters(track.pending.update, self.network, spectra))
                track.pending = None

    def _next(self, tracks: list[Track]) -> Track | None:
        """The track that is being learned, or else the neediest, whose spectrum update begins."""
        for track in tracks:
            if track.pending:
                return track
        since_last = min(track.unlearned + track.age for track in tracks)
        can_wait = all(track.follows_drift and not _is_behind(track) for track in tracks)
        if can_wait and since_last < UPDATE_GAP // self.effort:
            return None
        track = max(tracks, key=_need)
        if not _need(track):
            return None
        track.pending, track.unlearned = self.begin(track.next_update()), 0
        return track


def _need(track: Track) -> float:
    """How much its history has grown since its last spectrum update, or 0 if it is too short."""
    if not any(each.tones for each in track.history[:-1]):
        return 0.0
    return track.unlearned / (track.learned_from + 1)


def _is_behind(track: Track) -> bool:
    return track.learned_from < len(track.history) and _need(track) > 0
