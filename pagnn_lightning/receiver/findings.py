"""What an inspection has found: applying it to SRS, and undoing it on a model's answer."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pagnn_lightning.radio.arrays import phasor
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.measures import power
from pagnn_lightning.receiver.hardware import Hardware
from pagnn_lightning.receiver.powers import Powers
from pagnn_lightning.receiver.read import Chunk
from pagnn_lightning.receiver.statistics.jumps import offsets_of
from pagnn_lightning.receiver.statistics.levels import (
    NO_LEVELS,
    Levels,
    empty_soundings,
    far_from_last,
)
from pagnn_lightning.receiver.statistics.steps import Steps
from pagnn_lightning.receiver.statistics.users import each_user, from_users
from pagnn_lightning.receiver.timing import Lookahead, Timing


@dataclass(frozen=True)
class Corrected:
    """A chunk as the models expect it. All tensors broadcast against its SRS.

    Attributes:
        chunk: As it was read.
        srs: In units of the mean channel power, with one noise power for all its users.
        gains: The amplitudes by which the samples, users and soundings were divided for that.
        missed: The soundings that hold no channel.
        offsets: For each horizon, what a user's frequency offset and jumps are expected to do.
        offset_errors: The mean squared errors of those.
    """

    chunk: Chunk
    srs: Tensor
    gains: Tensor
    missed: Tensor
    offsets: Tensor | float = 1.0
    offset_errors: Tensor | float = 0.0


@dataclass(frozen=True)
class Findings:
    """They hold for a whole input, and apply to any chunk of it.

    Attributes:
        hardware: The faults of the ports and the subcarriers.
        powers: Those of the channel and the noise.
        is_checked: Whether each chunk's gain steps and outliers are taken out too.
        ahead: What is asked of a model that looks past the last sounding.
        timing: What changes from one sounding to the next.
        objection: Why the subcarriers don't belong together, if they don't.
        fits_array: Whether plane waves run along the array, as far as a band shows.
    """

    hardware: Hardware
    powers: Powers
    is_checked: bool
    ahead: Lookahead | None = None
    timing: Timing = field(default_factory=Timing)
    objection: str | None = None
    fits_array: bool = True

    @property
    def fills_all_beams(self) -> bool:
        """Whether the channel hides the noise within a sounding, so only differences show it."""
        noise = self.powers.shown
        return noise is not None and noise.order > 0

    def in_noise_units(self, srs: Tensor, gains: Tensor) -> Tensor:
        """The SRS over each user's noise amplitude, as :func:`each_user` has it.

        ``gains`` are those amplitudes over the mean one. A sounding of only noise becomes zero, and
        so does one that a prediction can't tell from that.
        """
        users = each_user(srs * (1 / (gains * self.powers.noise_amplitude)))
        if not self.is_checked or users.shape[2] == 1:
            return users
        if self.powers.is_known:
            left_out = empty_soundings(users, self.powers.noise_margin)
        elif self.ahead is not None:
            # Without a noise power, nothing tells a fade from a missed sounding or a gain step.
            left_out = far_from_last(users)
        else:
            return users
        return users * ~left_out[:, None, :, None] if left_out.any() else users

    def apply(self, chunk: Chunk, fills_ports: bool = True) -> Corrected:
        """Take the findings out of a chunk.

        Dead ports are filled in only if it ``fills_ports``, since a precoder that takes the SRS as
        it is must not count on them for its nulls.
        """
        srs = self.hardware.removed(chunk.srs, fills_ports)
        levels = Levels.of(srs) if self.is_checked else NO_LEVELS
        level = levels.removed(srs)
        gains = self.powers.gains(Chunk(chunk.samples, self.hardware.whitened(level)))
        users = self.in_noise_units(level, gains)
        missed = from_users(~users.any((1, 3), keepdim=True), srs) & (levels.outliers <= 0)
        unit = math.sqrt(self.powers.channel_power)
        if self.ahead is None:
            gains = gains * self._gains_of_soundings(srs, gains, levels)
            return Corrected(chunk, srs * (1 / (gains * unit)), gains, missed)
        scale = self.powers.noise_amplitude / unit
        if not (self.timing.offset or self.timing.jumps):
            return Corrected(chunk, from_users(users, srs) * scale, gains, missed)
        aligned, offsets, errors = (from_users(part, srs) for part in self._aligned(users))
        return Corrected(chunk, aligned * scale, gains, missed, offsets, errors)

    def undo(self, corrected: Corrected, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """A channel and its error variance, in the input's own scale, ports, phase and order."""
        if self.ahead is not None:
            strength = power(mean).mean(Axis.ANTENNA, keepdim=True)
            variance = variance + corrected.offset_errors * strength
            mean = mean * corrected.offsets
        return self.restored(mean * corrected.gains, variance * corrected.gains**2)

    def restored(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The part of :meth:`undo` that is the same for all samples."""
        hardware = self.hardware
        factors = hardware.responses().to(torch.complex128) * math.sqrt(self.powers.channel_power)
        variance = (variance * factors.abs().square()).expand(mean.shape)
        return hardware.as_given(mean * factors), hardware.as_given(variance)

    def _gains_of_soundings(self, srs: Tensor, user_gains: Tensor, levels: Levels) -> Tensor:
        """For an estimate of each sounding, its noise amplitude over its user's."""
        noise, gains = self.powers.shown, levels.gains
        if self.powers.is_given or noise is None or not noise.is_proven or not noise.power:
            return NO_LEVELS.gains
        if not levels.outliers.any():
            return gains
        # An outlier's own reading counts as far as it points the same way as its power.
        signs = levels.outliers[:, 0, :, :, 0]
        soundings = (srs / (user_gains * gains)).movedim(Axis.ANTENNA, -2)[signs != 0]
        own = noise.meter.read(soundings).levels.nanmean(1) - math.log(self.powers.noise_power)
        logs = torch.zeros(signs.shape, dtype=torch.float64)
        logs[signs != 0] = own.nan_to_num(0)
        return gains * (logs.where(logs * signs > 0, 0) / 2).exp()[:, None, :, :, None]

    def _aligned(self, users: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each sounding turned to match its user's last; and any offsets to come, with errors."""
        assert self.ahead is not None
        timing, (count, _, subframes, tones) = self.timing, users.shape
        horizons = torch.tensor(self.ahead.horizons, dtype=torch.float64)
        ages = torch.arange(subframes - 1, -1, -1, dtype=torch.float64)
        users = users * phasor(timing.offset * ages)[:, None]
        expected = phasor(timing.offset * horizons)[:, None].expand(count, -1, tones)
        errors = torch.zeros(count, len(horizons), 1, dtype=torch.float64)
        if timing.jumps:
            offsets, has_jumps = offsets_of(Steps.of(users), timing.jumps, tones)
            users = users / offsets[:, None]
            pairs = zip(timing.outlooks, self.ahead.horizons, strict=True)
            ahead = torch.stack(
                [outlook.expected(offsets, horizon) for outlook, horizon in pairs], 1
            )
            expected = expected * ahead.where(has_jumps[:, None, None], 1)
            errors[has_jumps] = errors.new_tensor([[each.error] for each in timing.outlooks])
        return users, expected[:, None], errors[:, None]
