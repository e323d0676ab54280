"""End-to-end precoding: maximise an objective of the downlink rates under a constraint."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from pagnn_lightning.data.channels.downlink import downlink_of
from pagnn_lightning.data.channels.modules import PrecodingData
from pagnn_lightning.data.channels.sounding import ChannelBatch
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.errors import InputError, check_range, warn_out_of_range
from pagnn_lightning.lightning_private import trainer_of
from pagnn_lightning.policies.classical.precoders import RZFPrecoder
from pagnn_lightning.policies.decision import Decision, as_decision, precoder_of
from pagnn_lightning.policies.observation import Observation, Recorded
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.policies.training import Optimizer
from pagnn_lightning.radio.bit_errors import bit_error_rate
from pagnn_lightning.radio.constraints import Constraint, PerSitePower, check_power, transmit_power
from pagnn_lightning.radio.measures import normalize_power, squared_error
from pagnn_lightning.radio.objectives import Objective
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.radio.streams import mimo_rates, stream_sinr
from pagnn_lightning.tasks.channels.base import ChannelTask
from pagnn_lightning.tasks.channels.rates import by_subcarrier, objective_inputs, rates_of_users
from pagnn_lightning.tasks.channels.throughput import (
    BlockErrorRate,
    Throughput,
    allocations,
    deliveries,
    expected_sinr,
)
from pagnn_lightning.tasks.compiling import Compile
from pagnn_lightning.tasks.defaults import Settings
from pagnn_lightning.tasks.description import RANKED_BY, has_own_forward
from pagnn_lightning.tasks.quantity import RECORDING, Quantity
from pagnn_lightning.tasks.scoring import Scores

EQUAL_POWER_FRACTION = 0.1
# Fine-tuning on new data takes this share of the usual learning rate. Chosen on validation data.
FINE_TUNING_RATE_SHARE = 0.1
# Prediction errors below this share of the downlink noise hardly change the rate.
NEGLIGIBLE_ERROR = 0.5
LEAST_NOISE = 0.25  # The share of the downlink noise that stays, however noisy a recording is.
# The weight of a first stage's log MSE in the loss. The rate alone would let its scale diverge.
ESTIMATE_WEIGHT = 3.0
_TEST_ONLY_QUANTITIES = {
    "transmit_power": Quantity("Transmit power over the budget"),
    "bit_error_rate": Quantity("Bit error rate", needs="qam_order"),
}


class PrecodingTask(ChannelTask):
    """Trains and scores a precoder by its objective and its ``sum_rate``, as means over the band.

    The loss is the negative objective. For a precoder that first predicts the channel it is the
    prediction's Gaussian negative log-likelihood. On a recording, a later sounding stands in for
    the downlink channel, and the scores' names begin with ``recorded_``. If a decision has an
    ``estimate`` from fewer pilots, the loss also has the logarithm of that estimate's MSE.

    Args:
        policy: The precoder.
        learning_rate: The peak learning rate. Settings left as None are chosen as in :class:`Task`.
        warmup_fraction: The share of the steps over which the rate rises to its peak.
        equal_power_fraction: The share of the steps, from the start, in which all users get equal
            power. It keeps a network from settling on serving one or two users.
        optimizer: ``adam``, or ``muon`` for Muon on the hidden matrices and Adam on the rest.
        objective: What is maximised. By default it is the policy's own, which is the sum rate
            unless it was trained for another.
        constraint: The limit on the precoder. By default it is the policy's own, or else a total
            power of 1, which a cell-free network's sites share equally.
        weight_decay: Adam's weight decay, as in AdamW. Muon has its own.
        momentum: The momentum of Muon.
        compile: Train through ``torch.compile``. ``auto`` does so where it pays and can be done.
        learn_pilots: Train the sounding's pilots too. They become weights of the policy.
    """

    policy: Precoder
    equal_power_fraction: float
    baseline_method = "RZF on the last SRS"
    task = serves = "precoding"
    usual_data = PrecodingData
    schedule_settings = (*ChannelTask.schedule_settings, "equal_power_fraction")
    monitor = "val/sum_rate"
    recorded_monitor = "val/recorded_sum_rate"
    monitor_mode = "max"
    default_steps = 5300
    quantities = {  # noqa: RUF012
        "sum_rate": Quantity("Sum rate", "bit/s/Hz", higher_is_better=True),
        "recorded_sum_rate": Quantity(
            "Rate on the recording", "bit/s/Hz", higher_is_better=True, needs=RECORDING
        ),
        "throughput": Quantity(
            "Throughput",
            "bit/s/Hz",
            higher_is_better=True,
            needs="link_adaptation",
            average=Throughput,
        ),
        "block_error_rate": Quantity(
            "Block error rate", needs="link_adaptation", average=BlockErrorRate
        ),
        **_TEST_ONLY_QUANTITIES,
    }

    def __init__(
        self,
        policy: Precoder,
        learning_rate: float | None = None,
        warmup_fraction: float | None = None,
        equal_power_fraction: float | None = None,
        optimizer: Optimizer | None = None,
        objective: Objective | None = None,
        constraint: Constraint | None = None,
        weight_decay: float | None = None,
        momentum: float | None = None,
        compile: Compile = False,
        learn_pilots: bool = False,
    ) -> None:
        super().__init__(
            policy, learning_rate, warmup_fraction, optimizer, weight_decay, momentum, compile
        )
        self.learn_pilots = learn_pilots
        self._add_settings(equal_power_fraction=equal_power_fraction)
        check_range("equal_power_fraction", self.equal_power_fraction, 0, 1)
        missing = {
            name: each
            for name, each in _TEST_ONLY_QUANTITIES.items()
            if name not in self.quantities
        }
        self._declare(missing, self.monitor)  # A subclass may have a whole list of its own.
        self._qam_order: int | None = None
        self.trained_for = policy.problem if "problem" in vars(policy) else None
        self._is_constraint_given = constraint is not None
        self.problem = policy.problem = policy.problem.changed(objective, constraint)
        if not self.problem.is_default:  # So that its checkpoints name what was inherited, too.
            self._arguments |= {k: v for k, v in vars(self.problem).items() if k in self._arguments}
        self._metric_name = "sum_rate"
        if own_baseline := policy.baseline():
            self.baseline_method = own_baseline.words

    def scratch_settings(self, data: SampledData | None = None, steps: int = 0) -> Settings:
        settings = super().scratch_settings(data, steps)
        return settings | {"equal_power_fraction": EQUAL_POWER_FRACTION}

    def fine_tuning_settings(self, scratch_rate: float, is_familiar: bool) -> Settings:
        is_familiar = is_familiar and self.problem.is_default
        settings = super().fine_tuning_settings(scratch_rate, is_familiar)
        return settings | {"equal_power_fraction": 0.0}

    def _rate_share_on_new_data(self) -> float:
        if "posterior" in self.policy.gives:  # Its loss is a prediction's error.
            return super()._rate_share_on_new_data()
        return FINE_TUNING_RATE_SHARE

    def parts(self) -> list[Any]:
        return [self, self.problem.objective, self.problem.constraint]

    def _size_for(self, data: SampledData) -> None:
        downlink = downlink_of(data)
        self._qam_order = downlink.qam_order
        if downlink.constraint:
            self._keep_to(downlink.constraint)
        objective = self.problem.objective
        name, label = objective.metric, objective.label
        if downlink.has_user_weights and name == "sum_rate":
            name, label = "weighted_sum_rate", "Weighted sum rate"
        if name != self._metric_name:
            own = {name: Quantity(label, objective.unit, higher_is_better=True)}
            own[f"recorded_{name}"] = replace(
                own[name], label=f"{label} on the recording", needs=RECORDING
            )
            is_usual = type(self).monitor == PrecodingTask.monitor
            self._declare(own, f"val/{name}" if is_usual else type(self).monitor)
            self._metric_name, self.recorded_monitor = name, f"val/recorded_{name}"
        super()._size_for(data)

    def _keep_to(self, of_the_link: PerSitePower) -> None:
        """Take a link's limits, unless the task has others. Limits of sites must be the link's."""
        own = self.problem.constraint
        is_usual = self.problem.has_unit_power or type(own) is PerSitePower
        if is_usual and not self._is_constraint_given:
            self.problem = self.policy.problem = self.problem.changed(None, of_the_link)
        elif isinstance(own, PerSitePower) and own.antennas != of_the_link.antennas:
            raise InputError(
                f"The constraint is for sites of {own.antennas} antennas, but the link's have "
                f"{of_the_link.antennas}; give --model.constraint.antennas."
            )

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.policy.problem, data = self.problem, self._data(stage)
        if stage == "fit":
            self.trained_for = self.problem
        has_weights = downlink_of(data).has_user_weights
        known = self.trained_for or DEFAULT_PROBLEM
        for text in self.policy.shortcomings(self.problem, has_weights, known, self.policy.method):
            warn_out_of_range(text)

    def take_weights_of(self, record: dict[str, Any]) -> None:
        super().take_weights_of(record)
        stored = record.get("problem", DEFAULT_PROBLEM.as_stored())
        if stored == self.problem.as_stored():
            self.trained_for = self.problem
        elif "problem" in record:
            warn_out_of_range(
                "The weights were trained for another objective or constraint than this task has."
            )

    def problem_params(self) -> dict[str, str]:
        usual = DEFAULT_PROBLEM.names()
        own = {key: text for key, text in self.problem.names().items() if text != usual[key]}
        if self._metric_name != "sum_rate":
            own[RANKED_BY] = self._metric_name
        return own | super().problem_params()

    def observe(self, batch: ChannelBatch) -> Observation:
        observation = super().observe(batch)
        if observation.sites and self.problem.has_unit_power and not self._is_constraint_given:
            raise InputError(
                "The sites' limits come with their data module; give the trainer that and not "
                "its loader, or call task.fit_to(data) first."
            )
        return replace(observation, problem=self.problem)

    @property
    def steps_on_another_loss(self) -> float:
        if "posterior" in self.policy.gives or self._is_searching():
            return 0
        return self.equal_power_fraction * self.total_steps

    def loss(self, batch: ChannelBatch) -> Tensor:
        observation, channel = self.observe(batch), batch.truth.channel
        noise_power = observation.downlink_noise_power
        # On a recording, the "true" channel is a later sounding, with that sounding's noise.
        noise_in_truth = observation.noise_power if isinstance(batch.truth, Recorded) else 0.0
        if "posterior" in self.policy.gives:
            if adapter := self.policy.posterior_adapter(observation):
                prediction = self.policy.posterior(adapter.observation)
                channel = adapter.channel(channel)
            else:
                prediction, channel = self.policy.posterior(observation), batch.scored_part(channel)
                prediction = replace(prediction, mean=batch.scored_part(prediction.mean))
            return prediction.loss(channel, NEGLIGIBLE_ERROR * noise_power, noise_in_truth)
        decision = self(observation)
        channel, precoder = by_subcarrier(batch, decision)
        precoder = self.changed_at_first(precoder, _with_equal_power)
        # At a transmit power of 1, a sounding's noise reaches a user as that much interference.
        noise_power = max(noise_power - noise_in_truth, LEAST_NOISE * noise_power)
        inputs = objective_inputs(channel, precoder, noise_power, observation)
        return -self.problem.objective.utility(*inputs).mean() + _estimate_loss(batch, decision)

    def scores(self, batch: ChannelBatch, decision: Any) -> dict[str, tuple[Tensor, ...]]:
        if has_own_forward(self):  # What it does after the constraint is bound by the budget too.
            check_power(precoder_of(decision), f"{type(self).__name__}.forward")
        noise_power = batch.observation.downlink_noise_power
        channel, precoder = by_subcarrier(batch, decision)
        antennas = batch.observation.user_antennas
        scores: dict[str, tuple[Tensor, ...]] = {
            name: (values,) for name, values in self._rate_scores(batch, decision).items()
        }
        if trainer_of(self) and self.trainer.testing:
            scores["transmit_power"] = (transmit_power(batch.scored_part(precoder_of(decision))),)
            if self._qam_order and not isinstance(batch.truth, Recorded):
                errors = bit_error_rate(channel, precoder, noise_power, self._qam_order, antennas)
                scores["bit_error_rate"] = (errors.mean((1, 2)),)
        if batch.earlier:  # Link adaptation: the users report their SINR in the frame before.
            earlier_decision = self(self.observe(batch.earlier))
            earlier_channel, earlier_precoder = by_subcarrier(batch.earlier, earlier_decision)
            reported = stream_sinr(earlier_channel, earlier_precoder, noise_power, antennas)
            actual = stream_sinr(channel, precoder, noise_power, antennas)
            if antennas == 1:
                outcome = deliveries(expected_sinr(reported, earlier_precoder, precoder), actual)
            else:
                streams = batch.observation.streams
                expected, actual = allocations(
                    reported, actual, earlier_precoder, precoder, streams
                )
                outcome = deliveries(expected, actual, streams)
            scores |= {"throughput": outcome, "block_error_rate": outcome}
        return scores

    def baseline_scores(self, batch: ChannelBatch, observation: Observation) -> Scores:
        seen = batch.observation if has_own_forward(self) else observation
        own_baseline = self.policy.baseline()
        baseline = own_baseline.precoder if own_baseline else RZFPrecoder()
        scores = self._rate_scores(batch, baseline.decide(replace(seen, problem=self.problem)))
        leading = list(scores)[-1]  # The objective, which is the sum rate if that is the only one.
        return {leading: scores[leading]}

    def _rate_scores(self, batch: ChannelBatch, decision: Any) -> Scores:
        """The sum rate ``[sample]``, and then the objective if that is another."""
        seen = batch.observation
        channel, precoder = by_subcarrier(batch, decision)
        rates = mimo_rates(channel, precoder, seen.downlink_noise_power, seen.user_antennas)
        scores = {"sum_rate": rates.sum(2).mean(1)}
        if self._metric_name != "sum_rate":
            inputs = objective_inputs(channel, precoder, seen.downlink_noise_power, seen)
            scores[self._metric_name] = self.problem.objective.score(*inputs)
        if isinstance(batch.truth, Recorded):
            return {f"recorded_{name}": values for name, values in scores.items()}
        return scores

    def scores_of_users(self, batch: ChannelBatch, decision: Any) -> dict[str, Tensor]:
        """Each user's ``rate`` in bit/s/Hz, and the ``sinr_db`` that would give it on a flat band.

        Both are real ``[sample, user]``.
        """
        if isinstance(batch.truth, Recorded):
            return {}
        channel, precoder = by_subcarrier(batch, decision)
        rates = rates_of_users(
            channel, precoder, batch.observation.downlink_noise_power, batch.observation
        )
        return {
            "rate": rates,
            "sinr_db": 10 * (rates * math.log(2)).expm1().clamp(min=1e-10).log10(),
        }


def _with_equal_power(precoder: Tensor) -> Tensor:
    unit_beams = normalize_power(precoder, dim=-2)
    return normalize_power(unit_beams)


def _estimate_loss(batch: ChannelBatch, decision: Tensor | Decision) -> Tensor | float:
    estimate = as_decision(decision).estimate
    if estimate is None or batch.pilot_phase is None:
        return 0.0
    channel = batch.scored_part(batch.pilot_phase.channel)
    return ESTIMATE_WEIGHT * squared_error(channel, batch.scored_part(estimate)).mean().log()
