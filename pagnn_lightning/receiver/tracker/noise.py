"""Reading the users' noise power in their latest soundings, and when to do so again."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch

from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.setting import MAX_SNR_DB
from pagnn_lightning.receiver import thresholds
from pagnn_lightning.receiver.hardware import Hardware
from pagnn_lightning.receiver.inspection import Inquiry, inspect
from pagnn_lightning.receiver.measure import measure
from pagnn_lightning.receiver.notes import Notes
from pagnn_lightning.receiver.plan import Plan
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.tracker.track import Event
from pagnn_lightning.receiver.tracker.user import RECEIVED, User

# After a user has started, the updates between inspections grow from 1 by a factor up to a limit.
GAP_GROWTH, MAX_GAP = 4, 256
GAP_AFTER_SURPRISE = 64  # More noise is a surprise, and so is a step of the gain.


@dataclass
class Inspections:
    """One takes as long as dozens of updates, so they are rare while nothing happens.

    Attributes:
        since: The updates since the last one.
        gap: Those between it and the next.
    """

    since: int = 0
    gap: int = 0

    def update(
        self, users: Collection[User], event: Event, plan: Plan, array: AntennaArray
    ) -> None:
        """Count an update with this event, and give the users a new noise power if that is due."""
        self.since += 1
        if event == Event.START:
            self.gap = 0
        elif event == Event.SURPRISE:
            self.gap = min(self.gap, GAP_AFTER_SURPRISE)
        if self.since < self.gap:
            return
        window = _window(users)
        if not window.any():
            return
        noise_powers, is_precise = _noise_powers(window, plan, array)
        for user, noise_power in zip(users, noise_powers, strict=True):
            for track in user.tracks:
                track.noise_power = noise_power
        next_shows_more = not is_precise and window.shape[2] < RECEIVED
        self.since = 0
        self.gap = 1 if next_shows_more or not self.gap else min(GAP_GROWTH * self.gap, MAX_GAP)


def _window(users: Collection[User]) -> np.ndarray:
    """``[port, user, subframe, subcarrier]``, with zeros before a user has joined."""
    length = max(len(user.received) for user in users)
    ports, subcarriers = next(iter(users)).received[-1].srs.shape
    window = np.zeros((ports, len(users), length, subcarriers), np.complex128)
    for number, user in enumerate(users):
        for time, sounding in enumerate(user.received, -len(user.received)):
            window[:, number, time] = sounding.srs
    return window


def _noise_powers(window: np.ndarray, plan: Plan, array: AntennaArray) -> tuple[list[float], bool]:
    """Each user's, as the functions would find it, and whether more soundings can't better it."""
    first, (_, users, subframes, _) = plan.findings, window.shape
    least_share = 10 ** (-MAX_SNR_DB / 10)
    if first.powers.is_given or first.hardware.filtered_noise is not None:
        return [max(plan.setting.noise_power, least_share)] * users, True

    chunk = Chunk(np.zeros(1, np.int64), torch.from_numpy(window)[None])
    # The other faults of the hardware are out already.
    hardware = Hardware(port_noise=first.hardware.noise_amplitudes().flatten())
    inquiry = Inquiry(array, is_checked=first.is_checked, hardware=hardware)
    powers = inspect(measure([chunk]), inquiry, Notes()).powers
    noise_power = powers.noise_power
    if powers.shown and not powers.is_known and subframes > 1:
        noise_power = powers.shown.power  # An upper bound, since less would be taken for motion.
    each = powers.gains(chunk).square().flatten().expand(users) * noise_power
    is_precise = powers.is_known and powers.noise_error < thresholds.GIVEN_NOISE_DOUBT
    return each.clamp(min=least_share * powers.channel_power).tolist(), is_precise
