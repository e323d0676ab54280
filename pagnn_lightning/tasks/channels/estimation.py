"""Channel estimation: minimise the mean squared error."""

from collections.abc import Callable

from torch import Tensor

from pagnn_lightning.data.channels.modules import ChannelData, EstimationData
from pagnn_lightning.data.channels.sounding import ChannelBatch
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.classical.estimators import LSEstimator
from pagnn_lightning.policies.estimator import Estimator, wanted_subframes
from pagnn_lightning.policies.observation import Observation, Recorded
from pagnn_lightning.policies.posterior import Estimate
from pagnn_lightning.policies.training import Optimizer
from pagnn_lightning.radio.devices import map_tensors
from pagnn_lightning.radio.measures import port_nmse, power, squared_cosine, squared_error
from pagnn_lightning.tasks.channels.base import ChannelTask
from pagnn_lightning.tasks.channels.sure import (
    SCORING_ALPHA,
    TRAINING_ALPHA,
    probed,
    unbiased_error,
)
from pagnn_lightning.tasks.compiling import Compile
from pagnn_lightning.tasks.defaults import Settings
from pagnn_lightning.tasks.description import has_own_forward
from pagnn_lightning.tasks.metrics import RatioDb
from pagnn_lightning.tasks.quantity import RECORDING, Quantity
from pagnn_lightning.tasks.scoring import Scores


class EstimationTask(ChannelTask):
    """Trains and scores an estimator by its ``mse`` per complex entry, and by its ``nmse_db``.

    A prediction is also scored by its squared generalised cosine similarity, ``sgcs``, and by
    ``port_nmse``, in which each user and port counts alike however strong it is.

    The loss is the MSE. For an estimator that gives its error variance it is the log of the MSE,
    plus a term that calibrates that variance. On a recording, an unbiased estimate stands in for
    the MSE, and the one score is ``estimated_mse``.

    Args:
        policy: The estimator. The arguments that are not listed here are as for :class:`Task`.
        log_loss: Train on the log of each batch's MSE. That is the default over a range of SNRs, of
            which the lowest would otherwise outweigh all the others.
        learn_pilots: Train the sounding's pilots too. They become weights of the policy.
    """

    policy: Estimator
    log_loss: bool
    baseline_method = "LS"
    task = serves = "estimation"
    usual_data = EstimationData
    monitor = "val/mse"
    recorded_monitor = "val/estimated_mse"
    default_steps = 4500
    quantities = {  # noqa: RUF012
        "mse": Quantity("MSE"),
        "nmse_db": Quantity("NMSE", "dB", average=RatioDb),
        "sgcs": Quantity("Squared cosine similarity", higher_is_better=True, needs="horizon"),
        "port_nmse": Quantity("NMSE of each port", needs="horizon"),
        "estimated_mse": Quantity("Estimated MSE", needs=RECORDING),
    }

    def __init__(
        self,
        policy: Estimator,
        learning_rate: float | None = None,
        warmup_fraction: float | None = None,
        optimizer: Optimizer | None = None,
        log_loss: bool | None = None,
        weight_decay: float | None = None,
        momentum: float | None = None,
        compile: Compile = False,
        learn_pilots: bool = False,
    ) -> None:
        super().__init__(
            policy, learning_rate, warmup_fraction, optimizer, weight_decay, momentum, compile
        )
        self.learn_pilots = learn_pilots
        if log_loss and not _takes_log_loss(policy):
            raise InputError(f"{policy.method} has a loss of its own, so it takes no log_loss.")
        self._add_settings(log_loss=log_loss)

    def scratch_settings(self, data: SampledData | None = None, steps: int = 0) -> Settings:
        log_loss = _takes_log_loss(self.policy) and _has_range_of_snrs(data)
        return super().scratch_settings(data, steps) | {"log_loss": log_loss}

    def training_step(self, batch: ChannelBatch, batch_idx: int) -> Tensor | None:
        if self.policy.learns_by != "fit":
            return super().training_step(batch, batch_idx)
        if isinstance(batch.truth, Recorded):
            raise InputError(f"{self.policy.method} needs true channels, which a recording lacks.")
        if self.trainer.max_steps != 1 or self.trainer.world_size != 1:
            raise InputError(
                f"{self.policy.method} is fitted to one batch in one process: set "
                "--trainer.max_steps 1, and give the sample count as --data.batch_size."
            )
        self.policy.fit(batch.scored_part(batch.truth.channel), batch.observation.array)
        return None

    def loss(self, batch: ChannelBatch) -> Tensor:
        observation, truth = self.observe(batch), batch.truth
        if isinstance(truth, Recorded):
            return self._loss_without_truth(batch, observation, truth)
        channel = batch.scored_part(truth.channel)
        if "variance" in self.policy.gives:
            posterior = map_tensors(batch.scored_part, _posterior(self.policy, observation))
            return posterior.loss(channel)
        error = squared_error(channel, batch.scored_part(self(observation))).mean()
        return error.log() if self.log_loss else error

    def _loss_without_truth(
        self, batch: ChannelBatch, seen: Observation, recorded: Recorded
    ) -> Tensor:
        if self.log_loss:
            raise InputError("A recording's estimated error can be negative; leave log_loss out.")
        if "variance" not in self.policy.gives:
            return _unbiased_error(self, batch, seen, TRAINING_ALPHA).mean()
        posteriors = [
            _posterior(self.policy, each) for each in probed(seen, recorded, TRAINING_ALPHA)
        ]
        means = [posterior.mean for posterior in posteriors]
        error = unbiased_error(means, recorded, seen.noise_power, TRAINING_ALPHA)
        return map_tensors(batch.scored_part, posteriors[0]).loss_from(batch.scored_part(error))

    def scores(self, batch: ChannelBatch, decision: Tensor) -> dict[str, tuple[Tensor, ...]]:
        if isinstance(batch.truth, Recorded):
            error = _unbiased_error(self, batch, self.observe(batch), SCORING_ALPHA)
            return {"estimated_mse": (error.flatten(1).mean(1),)}
        channel, decision = map(batch.scored_part, (batch.truth.channel, decision))
        error = squared_error(channel, decision)
        scores = {"mse": (error,), "nmse_db": (error, power(channel).flatten(1).mean(1))}
        if batch.observation.is_prediction:
            scores["sgcs"] = (squared_cosine(channel, decision),)
            scores["port_nmse"] = (port_nmse(channel, decision),)
        return scores

    def baseline_scores(self, batch: ChannelBatch, observation: Observation) -> Scores:
        """The MSE ``[sample]`` of least squares, which for a prediction holds the last subframe."""
        seen = batch.observation if has_own_forward(self) else observation
        least_squares = LSEstimator().decide
        if isinstance(batch.truth, Recorded):
            error = _unbiased_error(least_squares, batch, seen, SCORING_ALPHA)
            return {"estimated_mse": error.flatten(1).mean(1)}
        channel, estimate = map(batch.scored_part, (batch.truth.channel, least_squares(seen)))
        return {"mse": squared_error(channel, estimate)}


def _takes_log_loss(policy: Estimator) -> bool:
    """Whether it is trained on the plain MSE."""
    return policy.learns_by == "gradients" and "variance" not in policy.gives


def _has_range_of_snrs(data: SampledData | None) -> bool:
    if not isinstance(data, ChannelData) or data.source.is_recording(Split.TRAIN):
        return False
    lowest, highest = data.training_extremes()
    return lowest.uplink_snr_db != highest.uplink_snr_db


def _unbiased_error(
    estimator: Callable[[Observation], Tensor], batch: ChannelBatch, seen: Observation, alpha: float
) -> Tensor:
    """On a recording, an unbiased estimate of each scored entry's squared error."""
    assert isinstance(batch.truth, Recorded)
    estimates = [estimator(each) for each in probed(seen, batch.truth, alpha)]
    return batch.scored_part(unbiased_error(estimates, batch.truth, seen.noise_power, alpha))


def _posterior(policy: Estimator, observation: Observation) -> Estimate:
    return map_tensors(
        lambda part: wanted_subframes(part, observation), policy.adapted_posterior(observation)
    )
