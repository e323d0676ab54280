"""From a batch and a precoder's decision to the users' rates, on any link."""

from torch import Tensor

from pagnn_lightning.data.channels.sounding import ChannelBatch
from pagnn_lightning.policies.decision import Decision, as_decision
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.measures import power
from pagnn_lightning.radio.objectives import LEAST_RATE
from pagnn_lightning.radio.problem import weights_for
from pagnn_lightning.radio.streams import mimo_rates


def by_subcarrier(batch: ChannelBatch, decision: Tensor | Decision) -> tuple[Tensor, Tensor]:
    """The channel and the precoder as ``[sample, subcarrier, antenna, user]``, on any link."""
    channel, precoder = as_decision(decision).in_effect(batch.truth.channel)
    channel, precoder = (
        batch.scored_part(part).reshape(*part.shape[:3], -1).movedim(-1, 1)
        for part in (batch.observation.at_one_noise(channel), precoder)
    )
    return channel, precoder


def rates_of_users(
    channel: Tensor, precoder: Tensor, noise_power: float, seen: Observation
) -> Tensor:
    """Each user's rate in bit/s/Hz, as a mean over the subcarriers: ``[sample, user]``."""
    return mimo_rates(channel, precoder, noise_power, seen.user_antennas).mean(1)


def objective_inputs(
    channel: Tensor, precoder: Tensor, noise_power: float, observation: Observation
) -> tuple[Tensor, Tensor, Tensor]:
    """The users' rates and weights ``[sample, user]``, and the transmit power ``[sample]``."""
    rates = rates_of_users(channel, precoder, noise_power, observation).clamp(min=LEAST_RATE)
    is_active = channel.ne(0).any((1, 2)).unflatten(1, (rates.shape[1], -1)).any(2)
    weights = weights_for(observation.weight_table(), is_active, rates)
    return rates, weights, power(precoder).sum((2, 3)).mean(1)
