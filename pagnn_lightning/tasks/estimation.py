"""Channel estimation: minimise the mean squared error."""

from torch import Tensor
from torchmetrics import Metric

from pagnn_lightning.data.stream import Batch
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Estimator, FittedEstimator, wanted_subframes
from pagnn_lightning.policies.posterior import ProbabilisticEstimator
from pagnn_lightning.radio.devices import map_tensors
from pagnn_lightning.radio.measures import power, squared_cosine, squared_error
from pagnn_lightning.tasks.base import Optimizer, Task
from pagnn_lightning.tasks.metrics import Mean, RatioDb


class EstimationTask(Task):
    """Scores an estimator by its MSE per complex entry, and by that over the channel's power.

    A prediction is also scored by its squared generalised cosine similarity, ``sgcs``.

    The loss is the MSE. For an estimator that states its error variance it is the log of the
    MSE, plus a term that calibrates that variance.

    Args:
        policy: The estimator.
        learning_rate: The optimiser's peak rate.
        warmup_fraction: The share of the steps over which the rate rises to its peak.
        optimizer: ``muon`` updates the hidden matrices with Muon, and the rest with Adam.
    """

    task = "estimation"
    monitor = "val/mse"
    monitor_mode = "min"
    default_steps = 4500

    def __init__(
        self,
        policy: Estimator,
        learning_rate: float = 0.01,
        warmup_fraction: float = 0.05,
        optimizer: Optimizer = "adam",
    ) -> None:
        metrics: dict[str, Metric] = {"mse": Mean(), "nmse_db": RatioDb(), "sgcs": Mean()}
        super().__init__(policy, learning_rate, warmup_fraction, metrics, optimizer)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        if not isinstance(self.policy, FittedEstimator):
            return super().training_step(batch, batch_idx)
        if self.trainer.max_steps != 1 or self.trainer.world_size != 1:
            raise InputError(
                f"{self.policy.method} is fitted to one batch in one process: set "
                "--trainer.max_steps 1, and give the sample count as --data.batch_size."
            )
        self.policy.fit(batch.scored_part(batch.truth.channel), batch.observation.array)
        return None

    def loss(self, batch: Batch) -> Tensor:
        observation, channel = self.observe(batch), batch.scored_part(batch.truth.channel)
        if isinstance(self.policy, ProbabilisticEstimator):
            belief = map_tensors(batch.scored_part, self.policy.belief(observation))
            return map_tensors(lambda part: wanted_subframes(part, observation), belief).loss(
                channel
            )
        return squared_error(channel, batch.scored_part(self(observation))).mean()

    def scores(self, batch: Batch, decision: Tensor) -> dict[str, tuple[Tensor, ...]]:
        channel, decision = map(batch.scored_part, (batch.truth.channel, decision))
        error = squared_error(channel, decision)
        scores = {"mse": (error,), "nmse_db": (error, power(channel).flatten(1).mean(1))}
        if batch.observation.is_prediction:
            scores["sgcs"] = (squared_cosine(channel, decision),)
        return scores
