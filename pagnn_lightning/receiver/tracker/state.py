"""A tracker's users as plain data, which loads without running code, and the file that holds it."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError
from pagnn_lightning.receiver.tracker.filters import Filters, Pattern
from pagnn_lightning.receiver.tracker.learning import Learner
from pagnn_lightning.receiver.tracker.scores import RunningMean, Scores
from pagnn_lightning.receiver.tracker.soundings import UserSounding
from pagnn_lightning.receiver.tracker.spectrum_update import SpectrumUpdate
from pagnn_lightning.receiver.tracker.track import Track
from pagnn_lightning.receiver.tracker.user import User

STATE_VERSION = 2
# A track's attributes, by the way in which they are saved.
_NUMBERS = ("length", "aligns", "noise_power", "age", "unlearned", "recent_jump")
_ARRAYS = ("latest", "offset", "unexplained")
_MEANS = ("aligned_share", "correlation")


def read_state(path: str | Path) -> dict[str, Any]:
    try:
        state: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        version = state["tracker_version"]
    except Exception as error:
        raise InputError(f"{path} is not a tracker's saved state: {error}") from error
    if version > STATE_VERSION:
        raise InputError(f"{path} was saved by a later release; upgrade to read it.")
    return state


def user_state(user: User) -> dict[str, Any]:
    return {
        "tracks": [_track_state(track) for track in user.tracks],
        "received": _as_tensors(user.received),
        "scores": user.scores.state(),
    }


def restored_user(state: dict[str, Any], learner: Learner) -> User:
    """Its filters are found again, from the soundings that they came from."""
    plain, *aligned = (_restored_track(track, learner) for track in state["tracks"])
    received, scores = _as_soundings(state["received"]), Scores.of(state["scores"])
    return User(plain, aligned[0] if aligned else None, received, scores)


def _track_state(track: Track) -> dict[str, Any]:
    state = {name: getattr(track, name) for name in _NUMBERS}
    for name in _ARRAYS:
        array = getattr(track, name)
        state[name] = None if array is None else torch.from_numpy(array)
    for name in ("scores", "stated", *_MEANS):
        state[name] = getattr(track, name).state()
    pending = track.pending
    return state | {
        "history": _as_tensors(track.history),
        "learned": _filters_state(track.filters) if track.filters else None,
        "pending": (_update_state(pending.update), pending.done) if pending else None,
    }


def _restored_track(state: dict[str, Any], learner: Learner) -> Track:
    attributes = {name: state[name] for name in _NUMBERS}
    for name in _ARRAYS:
        attributes[name] = None if state[name] is None else _as_array(state[name])
    for name in _MEANS:
        attributes[name] = RunningMean.of(state[name])
    track = Track(**attributes, history=_as_soundings(state["history"]))
    if state["learned"]:
        track.adopt(_restored_filters(state["learned"], learner))
    # Adopting the filters has aged these, as it would for new ones.
    track.scores, track.stated = Scores.of(state["scores"]), RunningMean.of(state["stated"])
    if state["pending"]:
        update, done = state["pending"]
        track.pending = learner.begin(_restored_update(update))
        for _ in range(done):
            track.pending.advance()
    return track


def _filters_state(filters: Filters) -> dict[str, Any]:
    """Its spectrum update, and the taps that have been adapted since."""
    taps = {
        tuple(pattern): torch.tensor(design.taps)
        for pattern, design in filters.designs.items()
        if pattern.horizon == 1
    }
    return _update_state(filters.update) | {"strong": filters.strong.tolist(), "taps": taps}


def _restored_filters(state: dict[str, Any], learner: Learner) -> Filters:
    """On another processor, rounding may choose a few other strong bins, or order them anew."""
    filters = learner.filters_of(_restored_update(state))
    _, now, then = np.intersect1d(filters.strong.numpy(), state["strong"], return_indices=True)
    for pattern, taps in state["taps"].items():
        filters.design(Pattern(*pattern)).taps[..., now] = _as_array(taps)[..., then]
    return filters


def _update_state(update: SpectrumUpdate) -> dict[str, Any]:
    return {"srs": _as_tensors(list(update.soundings)), "unit": update.unit}


def _restored_update(state: dict[str, Any]) -> SpectrumUpdate:
    return SpectrumUpdate(tuple(_as_soundings(state["srs"])), state["unit"])


def _as_tensors(soundings: list[UserSounding]) -> list[Tensor]:
    return [torch.from_numpy(each.srs) for each in soundings]


def _as_soundings(tensors: list[Tensor]) -> list[UserSounding]:
    return [UserSounding.of(_as_array(srs)) for srs in tensors]


def _as_array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True))
