"""A precoder in two stages: one estimates the channel, and the other precodes for that."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from pagnn_lightning.errors import InputError, check_positive
from pagnn_lightning.policies.adapter import Adapter
from pagnn_lightning.policies.decision import as_decision, precoder_of
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.precoder import Precoder, SimplestMethod
from pagnn_lightning.policies.reports.base import Report, fed_back
from pagnn_lightning.policies.reports.codebook import CodebookReport
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.radio.axes import Axis


class TwoStagePrecoder(Precoder):
    """Any estimator, and then any precoder that is given the estimate as its SRS.

    Where the feedback is limited, the stages are the two halves of the link. Each user runs the
    estimator on its own pilots alone and sends its ``report``. The base station's precoder sees
    what those bits describe, and nothing else.

    Args:
        estimator: The first stage, which may be a network.
        precoder: The second stage, which may be a network too. Neither stage may be a bound.
        report: The format of the feedback, if the link limits that. With None it is
            a :class:`CodebookReport`.
        noise_margin: The second stage takes the downlink noise as this many times what it is, which
            allows for the estimate's error.
    """

    is_wideband = True
    takes_narrowband = True

    def __init__(
        self,
        estimator: Estimator,
        precoder: Precoder,
        report: Report | None = None,
        noise_margin: float = 1.0,
    ) -> None:
        super().__init__()
        check_positive(noise_margin=noise_margin)
        for stage, kind in ((estimator, Estimator), (precoder, Precoder)):
            if not isinstance(stage, kind) or "true_channel" in stage.uses:
                raise InputError(
                    f"The {kind.__name__.lower()} of two stages must be a policies.{kind.__name__} "
                    f"that is no bound, but is {type(stage).__name__}."
                )
        self.estimator, self.precoder = estimator, precoder
        self.report = CodebookReport() if report is None else report
        self.noise_margin = noise_margin
        self._describe_stages()

    def size_as(self, sizes: dict[str, Any]) -> None:
        super().size_as(sizes)
        self._describe_stages()

    def _describe_stages(self) -> None:
        """Take from the stages what the package knows of a policy. Sizing may change that."""
        stages = self.estimator, self.precoder
        self.method = "+".join(stage.method for stage in stages)
        self.uses = tuple({use: None for stage in stages for use in stage.uses})  # type: ignore[misc]
        recipes = [stage.recipe for stage in stages if stage.is_trainable]
        self.recipe = recipes[0] if recipes else Recipe()  # type: ignore[misc]

    @property
    def is_trainable(self) -> bool:
        return super().is_trainable or self.estimator.is_trainable or self.precoder.is_trainable

    def adapter(self, observation: Observation) -> Adapter | None:
        return None  # Each stage has its own.

    def baseline(self) -> SimplestMethod | None:
        return self.precoder.baseline()

    def forward(self, observation: Observation) -> Tensor:
        return precoder_of(self.decide(observation))

    def decide(self, observation: Observation) -> Any:
        estimate, bits = self._estimate(observation), None
        estimated = replace(observation, srs=estimate, sounded=None)
        if observation.feedback_bits:
            bits, estimated = fed_back(estimated, self.report)
        decision = self._precode(estimated)
        if observation.operator is None:
            return decision
        return replace(as_decision(decision), bits=bits, estimate=estimate)

    def _estimate(self, observation: Observation) -> Tensor:
        if not observation.feedback_bits:
            return self.estimator.decide(observation)
        # Each user becomes a sample, so that no estimator can see another user's pilots.
        users = observation.srs.shape[Axis.USER]
        each_alone = observation.rearranged(
            lambda values: values.transpose(Axis.ANTENNA, Axis.USER).flatten(0, 1).unsqueeze(2)
        )
        estimates = self.estimator.decide(each_alone).squeeze(Axis.USER)
        return estimates.unflatten(0, (-1, users)).transpose(Axis.ANTENNA, Axis.USER)

    def _precode(self, estimated: Observation) -> Any:
        margin, users_noise = self.noise_margin, estimated.user_downlink_noise_power
        self.precoder.problem = self.problem
        cautious = replace(
            estimated,
            downlink_noise_power=margin * estimated.downlink_noise_power,
            user_downlink_noise_power=None if users_noise is None else margin * users_noise,
        )
        return self.precoder.decide(cautious)
