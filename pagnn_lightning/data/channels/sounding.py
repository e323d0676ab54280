"""From a source's channels to a batch: the SRS that a policy sees, and the truth."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from pagnn_lightning.data.batch import Batch
from pagnn_lightning.data.channels.pilots import PilotPhase, operator_of
from pagnn_lightning.data.channels.sources import ChannelSource
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.observation import Observation, Recorded, SpatialPrior, Truth, observe
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.devices import map_tensors, take, upload
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.setting import WALKING_KMH, Setting
from pagnn_lightning.radio.sounding import sound, user_gains
from pagnn_lightning.radio.streams import own_powers


@dataclass(frozen=True)
class ChannelBatch(Batch):
    """A batch of :class:`EstimationData`, :class:`PrecodingData` or another link's data module.

    Args:
        observation: The SRS, and what else the policy knows of the link.
        truth: Its ``channel`` is the true one, which the decision is scored on.
        scored: The numbers of the subcarriers that count, unless all do.
        earlier: The frame before this one, if the users give feedback on it.
        pilot_phase: The channel and the noise behind the pilots, if the link has an operator.
    """

    observation: Observation
    truth: Truth
    scored: Tensor | None = None
    earlier: "ChannelBatch | None" = None
    pilot_phase: PilotPhase | None = None

    def input_for(self, policy: nn.Module) -> Observation:
        """The observation, through the policy's own pilots if it has learned any.

        It holds the truth only for a genie-aided policy, which asks for it.
        """
        observation, pilots = self.observation, getattr(policy, "learned_pilots", None)
        if pilots is not None:
            if self.pilot_phase is None:
                raise InputError("The policy has learned pilots, so it needs its --data.sounding.")
            observation = self.pilot_phase.heard_with(observation, pilots)
        is_genie_aided = "true_channel" in getattr(policy, "uses", ())
        return replace(observation, truth=self.truth if is_genie_aided else None)

    @property
    def entries(self) -> int:
        return self.observation.srs.numel()

    def scored_part(self, values: Tensor) -> Tensor:
        """A channel or a decision ``[..., subcarrier]`` without the unused subcarriers."""
        return values if self.scored is None else take(values, -1, self.scored)

    def with_prior(self, prior: SpatialPrior) -> Self:
        earlier = self.earlier.with_prior(prior) if self.earlier else None
        return replace(self, observation=replace(self.observation, prior=prior), earlier=earlier)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Only the samples' values move. Masks stay on the CPU, where reading them is free."""
        seen = self.observation
        return replace(
            self,
            observation=replace(seen, srs=change(seen.srs), sites=map_tensors(change, seen.sites)),
            truth=map_tensors(change, self.truth),
            earlier=self.earlier._map(change) if self.earlier else None,
            pilot_phase=map_tensors(change, self.pilot_phase),
        )


def draw_batch(source: ChannelSource, setting: Setting, split: Split, draws: Draws) -> ChannelBatch:
    """Draw channels, sound them, and keep the channel at any horizon aside."""
    truth = draw_truth(source, setting, split, draws)
    if setting.walker_share:
        walking = draw_truth(source, replace(setting, speed_kmh=WALKING_KMH), split, draws).channel
        walks = _for_each_port(draws.uniform(setting.users) < setting.walker_share, setting)
        truth = Truth(walking.where(walks, truth.channel))
    if source.is_recording(split):  # It has been sounded already.
        return _sounded_batch(Recorded(truth.channel), setting, draws, source)
    if setting.gain_spread_db:  # This drops the true rays, which no longer match the channel.
        gains = user_gains(setting.gain_spread_db, setting.users, draws)
        truth = Truth(truth.channel * _for_each_port(gains, setting))
    uplink_powers = None
    if setting.power_control:
        own = own_powers(truth.channel, setting.user_antennas)
        uplink_powers = own.where(own > 0, 1) ** -setting.power_control
        amplitudes = uplink_powers[:, :: setting.user_antennas].sqrt()
        truth = Truth(truth.channel * _for_each_port(amplitudes, setting))
    if not setting.has_feedback:
        return _sounded_batch(truth, setting, draws, source, uplink_powers)

    one_frame = replace(setting, has_feedback=False)
    first, second = truth.channel.chunk(2, Axis.SUBFRAME)
    earlier = _sounded_batch(replace(truth, channel=first), one_frame, draws, source, uplink_powers)
    batch = _sounded_batch(replace(truth, channel=second), one_frame, draws, source, uplink_powers)
    return replace(batch, earlier=earlier)


def _for_each_port(values: Tensor, setting: Setting) -> Tensor:
    """From ``[sample, user]`` to ``[sample, 1, user × its antenna, 1, 1]``, as a channel is."""
    return values.repeat_interleave(setting.user_antennas, 1)[:, None, :, None, None]


def draw_truth(source: ChannelSource, setting: Setting, split: Split, draws: Draws) -> Truth:
    """Draw from a source, check the shape, and give the channel all five axes."""
    truth = source.draw(draws, split, setting)
    channel, times = truth.channel, len(setting.subframe_numbers)
    shape = [len(draws.indices), setting.array.antennas, setting.user_ports, times]
    five_axes = [*shape, setting.subcarriers]
    expected = five_axes if setting.band else shape
    if list(channel.shape) != expected or not channel.is_complex():
        raise InputError(
            f"{type(source).__name__} must draw a complex channel of shape {expected}, but drew "
            f"{channel.dtype} of shape {list(channel.shape)}."
        )
    return replace(truth, channel=channel.reshape(five_axes))


def _sounded_batch(
    truth: Truth,
    setting: Setting,
    draws: Draws,
    prior: SpatialPrior,
    uplink_powers: Tensor | None = None,
) -> ChannelBatch:
    """One frame's SRS, and the channel that a decision on it is scored on.

    ``uplink_powers`` is each user's transmit power, if they differ: ``[sample, user]``.
    """
    srs = truth.channel.narrow(Axis.SUBFRAME, 0, setting.subframes)
    if setting.sounding.is_full and not isinstance(truth, Recorded):
        srs, truth = receive_srs(truth, setting, draws, setting.subframes)
    if setting.horizon:
        later = truth.channel.narrow(Axis.SUBFRAME, -1, 1)
        later = later if setting.is_prediction else later.squeeze(Axis.SUBFRAME)
        truth = replace(truth, channel=later)
    if setting.band:
        srs = srs * upload(setting.mask(), srs.real)
    else:  # Users' policies and tasks see no axis of subcarriers.
        srs, truth = srs.squeeze(-1), replace(truth, channel=truth.channel.squeeze(-1))
    if isinstance(truth, Recorded) and not setting.horizon:
        truth = replace(truth, probe=draw_probe(srs, setting, draws))

    observation, pilot_phase = observe(srs, setting, prior), None
    if not setting.sounding.is_full:  # So far, the SRS is the channel itself.
        operator = operator_of(setting, prior)
        noise = draws.complex_normal(operator.pilots, *srs.shape[Axis.USER :])
        pilot_phase = PilotPhase(srs, math.sqrt(setting.noise_power) * noise, setting)
        observation = pilot_phase.heard(observation, operator)
    if uplink_powers is not None:
        # The channel includes the uplink's power control, which the downlink does not have.
        # Scaling each user's downlink noise by the same factor keeps its SNR right.
        noise_powers = observation.downlink_noise_power * uplink_powers
        observation = replace(observation, user_downlink_noise_power=noise_powers)
    band = setting.effective_band
    scored = band.used.nonzero().flatten() if band.unused_subcarriers else None
    return ChannelBatch(observation, truth, scored, pilot_phase=pilot_phase)


def draw_probe(srs: Tensor, setting: Setting, draws: Draws) -> Tensor:
    """Fresh noise like that in recorded SRS, with which ``tasks/channels/sure.py`` perturbs it."""
    return sound(torch.zeros_like(srs), setting.noise_power, draws)


def receive_srs(
    truth: Truth, setting: Setting, draws: Draws, subframes: int
) -> tuple[Tensor, Truth]:
    """The SRS of a frame's first subframes, and the truth that a decision is scored on.

    That is the channel as it was drawn, unless the link has impairments.
    """
    faults, band = setting.impairments, setting.effective_band
    if faults is None:
        return sound(truth.channel[:, :, :, :subframes], setting.noise_power, draws), truth
    downlink = faults.at_ports(truth.channel, band)
    uplink = downlink * faults.offsets(setting.user_ports, setting.times_s, band, draws)
    sent = uplink[:, :, :, :subframes]
    noise = sound(torch.zeros_like(sent), setting.noise_power, draws)
    is_for_precoding = setting.horizon > 0 and not setting.is_prediction
    return faults.received(sent, noise, draws), Truth(downlink if is_for_precoding else uplink)
