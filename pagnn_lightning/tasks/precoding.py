"""End-to-end precoding: maximise the downlink sum rate."""

from torch import Tensor

from pagnn_lightning.data.stream import Batch
from pagnn_lightning.errors import check_range
from pagnn_lightning.policies.base import Precoder
from pagnn_lightning.policies.posterior import ProbabilisticPrecoder
from pagnn_lightning.radio.measures import normalize_power, sum_rate
from pagnn_lightning.tasks.base import Optimizer, Task
from pagnn_lightning.tasks.metrics import Mean

# Prediction errors below this share of the downlink noise hardly change the rate.
NEGLIGIBLE_ERROR = 0.5


class PrecodingTask(Task):
    """Scores a precoder by its sum rate in bit/s/Hz.

    The loss is the negative sum rate. For a precoder that first predicts the channel it is the
    prediction's Gaussian negative log-likelihood.

    Args:
        policy: The precoder.
        learning_rate: The optimiser's peak rate.
        warmup_fraction: The share of the steps over which the rate rises to its peak.
        equal_power_fraction: The share of the steps, from the start, in which all users get
            equal power. It keeps a network from settling on serving one or two users.
        optimizer: ``muon`` updates the hidden matrices with Muon, and the rest with Adam.
    """

    task = "precoding"
    monitor = "val/sum_rate"
    monitor_mode = "max"
    default_steps = 5300

    def __init__(
        self,
        policy: Precoder,
        learning_rate: float = 0.01,
        warmup_fraction: float = 0.05,
        equal_power_fraction: float = 0.1,
        optimizer: Optimizer = "adam",
    ) -> None:
        super().__init__(policy, learning_rate, warmup_fraction, {"sum_rate": Mean()}, optimizer)
        check_range("equal_power_fraction", equal_power_fraction, 0, 1)
        self.equal_power_fraction = equal_power_fraction

    def loss(self, batch: Batch) -> Tensor:
        observation, channel = self.observe(batch), batch.truth.channel
        noise_power = observation.downlink_noise_power
        if isinstance(self.policy, ProbabilisticPrecoder):
            prediction = self.policy.posterior(observation)
            return prediction.loss(channel, NEGLIGIBLE_ERROR * noise_power)
        precoder = self(observation)
        if self.global_step < self.equal_power_fraction * self.total_steps:
            precoder = normalize_power(normalize_power(precoder, dim=-2))
        return -sum_rate(channel, precoder, noise_power).mean()

    def scores(self, batch: Batch, decision: Tensor) -> dict[str, tuple[Tensor, ...]]:
        noise_power = batch.observation.downlink_noise_power
        return {"sum_rate": (sum_rate(batch.truth.channel, decision, noise_power),)}
