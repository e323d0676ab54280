"""End-to-end precoding: maximise the downlink sum rate."""

from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from pagnn_lightning.data.stream import Batch
from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.base import Precoder
from pagnn_lightning.policies.observation import Recorded
from pagnn_lightning.radio.measures import normalize_power, sinr, sum_rate
from pagnn_lightning.tasks.base import Optimizer, Task
from pagnn_lightning.tasks.quantity import RECORDING, Quantity
from pagnn_lightning.tasks.throughput import BlockErrorRate, Throughput, deliveries, expected_sinr

# Prediction errors below this share of the downlink noise hardly change the rate.
NEGLIGIBLE_ERROR = 0.5
LEAST_NOISE = 0.25  # The share of the downlink noise that stays, however noisy a recording is.


class PrecodingTask(Task):
    """Scores a precoder by its sum rate in bit/s/Hz, which on a wideband link is a mean.

    The loss is the negative sum rate. For a precoder that first predicts the channel it is the
    prediction's Gaussian negative log-likelihood. On a recording, a later sounding stands in for
    the downlink channel, and the one score is the rate on that, ``recorded_sum_rate``.

    Args:
        policy: The precoder.
        learning_rate: The optimiser's peak rate.
        warmup_fraction: The share of the steps over which the rate rises to its peak.
        equal_power_fraction: The share of the steps, from the start, in which all users get
            equal power. It keeps a network from settling on serving one or two users.
        optimizer: ``muon`` updates the hidden matrices with Muon, and the rest with Adam.
    """

    policy: Precoder
    task = "precoding"
    monitor = "val/sum_rate"
    recorded_monitor = "val/recorded_sum_rate"
    monitor_mode = "max"
    default_steps = 5300
    quantities: ClassVar = {
        "sum_rate": Quantity("Sum rate", "bit/s/Hz", higher_is_better=True),
        "recorded_sum_rate": Quantity("Rate on the recording", "bit/s/Hz", True, RECORDING),
        "throughput": Quantity("Throughput", "bit/s/Hz", True, "link_adaptation", Throughput),
        "block_error_rate": Quantity(
            "Block error rate", "", False, "link_adaptation", BlockErrorRate
        ),
    }

    def __init__(
        self,
        policy: Precoder,
        learning_rate: float = 0.01,
        warmup_fraction: float = 0.05,
        equal_power_fraction: float = 0.1,
        optimizer: Optimizer = "adam",
    ) -> None:
        super().__init__(policy, learning_rate, warmup_fraction, {}, optimizer)
        check_range("equal_power_fraction", equal_power_fraction, 0, 1)
        self.equal_power_fraction = equal_power_fraction

    @property
    def opening_steps(self) -> float:
        if "posterior" in self.policy.gives or self._is_searching():
            return 0
        return self.equal_power_fraction * self.total_steps

    def loss(self, batch: Batch) -> Tensor:
        observation, channel = self.observe(batch), batch.truth.channel
        noise_power = observation.downlink_noise_power
        in_channel = observation.noise_power if isinstance(batch.truth, Recorded) else 0.0
        if "posterior" in self.policy.gives:
            if adapter := self.policy.adapter(observation):
                prediction = self.policy.posterior(adapter.observation())
                channel = adapter.channel(channel)
            else:
                prediction, channel = self.policy.posterior(observation), batch.scored_part(channel)
                prediction = replace(prediction, mean=batch.scored_part(prediction.mean))
            return prediction.loss(channel, NEGLIGIBLE_ERROR * noise_power, in_channel)
        channel, precoder = _by_subcarrier(batch, self(observation))
        if self._is_opening():
            precoder = normalize_power(normalize_power(precoder, dim=-2))
        # At a transmit power of 1, a sounding's noise reaches a user as that much interference.
        noise_power = max(noise_power - in_channel, LEAST_NOISE * noise_power)
        return -sum_rate(channel, precoder, noise_power).mean()

    def scores(self, batch: Batch, decision: Tensor) -> dict[str, tuple[Tensor, ...]]:
        noise_power, link = batch.observation.downlink_noise_power, _by_subcarrier(batch, decision)
        name = "recorded_sum_rate" if isinstance(batch.truth, Recorded) else "sum_rate"
        scores: dict[str, tuple[Tensor, ...]] = {name: (sum_rate(*link, noise_power).mean(1),)}
        if earlier := batch.earlier:
            channel, beams = _by_subcarrier(earlier, self(self.observe(earlier)))
            expected = expected_sinr(sinr(channel, beams, noise_power), beams, link[1])
            outcome = deliveries(expected, sinr(*link, noise_power))
            scores |= {"throughput": outcome, "block_error_rate": outcome}
        return scores


def _by_subcarrier(batch: Batch, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """The channel and the precoder as ``[sample, subcarrier, antenna, user]``, on any link."""
    channel, precoder = (
        batch.scored_part(part).reshape(*part.shape[:3], -1).movedim(-1, 1)
        for part in (batch.truth.channel, precoder)
    )
    return channel, precoder
