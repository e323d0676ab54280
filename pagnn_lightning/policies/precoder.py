"""Policies that choose the downlink beams."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from pagnn_lightning.errors import MAX_USERS, InputError, check_count, check_range
from pagnn_lightning.policies.adapter import Adapter
from pagnn_lightning.policies.base import Input, observation_among
from pagnn_lightning.policies.decision import as_decision, hybrid_decision
from pagnn_lightning.policies.link_policy import LinkPolicy
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.reports.base import fed_back
from pagnn_lightning.policies.reports.codebook import CodebookReport
from pagnn_lightning.policies.subcarriers import GroupCentres
from pagnn_lightning.radio.axes import ALL_AXES, NARROWBAND_AXES, PRECODER_AXES, Axis
from pagnn_lightning.radio.constraints import Constraint, check_power
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM, Problem

# What a precoder uses if it ends in one of the package's solvers.
SOLVER_INPUTS: tuple[Input, ...] = ("problem", "user_weights", "user_downlink_snr", "streams")


class SimplestMethod(NamedTuple):
    """A precoder that learns nothing, with the words that a test calls it by."""

    precoder: "Precoder"
    words: str


class Precoder(LinkPolicy):
    """The base of precoders. A subclass defines ``forward(observation)``.

    A task calls it for each batch, in training and in tests. It is given an :class:`Observation`,
    whose SRS is complex ``[sample, antenna, user, subframe]``. It must return the precoder, complex
    ``[sample, antenna, user]``, with which user k receives hₖᴴv. That may have any scale,
    since :meth:`decide` then makes it meet the constraint. Calling the policy yourself, as
    ``policy(batch.observation)``, also gives the precoder that is really sent.

    On a wideband link, the subcarriers of a group share one precoder. If the class sets
    ``is_wideband``, the SRS and the result have a last axis of subcarriers, and each group uses the
    result at its centre. Any other precoder is given each group as a sample of its own, with the
    SRS of the sounded subcarrier that is nearest to the centre.

    Attributes:
        joins_polarizations: Whether it can precode for a panel with more polarisations than it was
            trained on.
        problem: Its objective and its constraint. A task sets them, and a checkpoint keeps them.
        tied_users: The number of antennas per user, and of users, that its weights are built for.
            With 1 it takes any number of antennas, and with 0 any number of users.
        high_snr_revision: Like ``revision``, but it counts only on links whose downlink SNR is high
            enough for the solvers to try a schedule.
    """

    task = "precoding"
    decision_axes = PRECODER_AXES
    uses: ClassVar[tuple[Input, ...]] = ("noise_power", "motion", "doppler", "downlink_snr")
    joins_polarizations: ClassVar[bool] = False
    problem = DEFAULT_PROBLEM
    tied_users = 1, 0
    high_snr_revision: ClassVar[int] = 0

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Give a user's own call the precoder of :meth:`decide`, since a raw one would score more.

        Tasks and :meth:`decide` put the problem into the observation, and get ``forward``'s result.
        """
        observation = observation_among(args, kwargs)
        if observation is None or observation.problem is not None:
            return super().__call__(*args, **kwargs)
        decision = as_decision(self.decide(replace(observation, problem=self.problem)))
        return decision.precoder if decision.phases is None else decision

    def posterior(self, observation: Observation) -> Prediction:
        """The predicted downlink channel with its error covariance, for a precoder that has one.

        Define it, and set ``gives = ("posterior",)``, to train on :meth:`Prediction.loss` in place
        of the objective.
        """
        raise NotImplementedError

    def baseline(self) -> SimplestMethod | None:
        """What each test compares it with, if RZF can't serve its link.

        :meta private:
        """
        return None

    def decide(self, observation: Observation) -> Any:
        """Call the policy on an observation, and keep to what the link allows.

        The result meets the constraint. If the feedback is limited, the policy sees only the pilots
        that :class:`CodebookReport` conveys. On a hybrid array its result is factorised into an
        analog and a digital part. In these two cases this returns a :class:`Decision`, and
        otherwise the precoder.
        """
        bits = None
        if observation.feedback_bits and "true_channel" not in self.uses:
            bits, observation = fed_back(observation, CodebookReport())
        if "streams" not in self.uses and observation.streams != observation.user_antennas:
            raise InputError(
                f"{self.method} takes each of a user's antennas as a user, so it sends as many "
                f"streams, not {observation.streams}."
            )
        output = super().decide(replace(observation, problem=self.problem_in(observation)))
        decision: Any = self._constrained(output, observation)
        if observation.rf_chains:
            constraint = self.problem_in(observation).constraint
            decision = hybrid_decision(decision, observation, constraint)
        return decision if bits is None else replace(as_decision(decision), bits=bits)

    def _constrained(self, precoder: Tensor, observation: Observation) -> Tensor:
        """The policy's result, within the constraint that is asked for."""
        constraint, allowed = self.problem_in(observation).constraint, observation.allowed_beams()
        if allowed is not None:
            precoder = precoder * allowed
        is_network = "problem" not in self.uses and self._has_parameters
        onto = constraint.saturate if is_network else constraint.project
        precoder = project(precoder, observation.groups, onto)
        _check_custom_constraint(constraint, precoder)
        return precoder

    def adapter(self, observation: Observation) -> Adapter | None:
        user_antennas, users = self.tied_users
        if user_antennas > 1:
            self.require_size("user_antennas", user_antennas, observation.user_antennas)
        if users:
            self.require_size("users", users, observation.srs.shape[Axis.USER] // user_antennas)
        return super().adapter(observation)

    def posterior_adapter(self, observation: Observation) -> Adapter | None:
        """What rearranges the observation for :meth:`posterior`.

        :meta private:
        """
        return self.adapter(observation)

    def tie_to_users(self, user_antennas: int, embedded_users: int) -> None:
        """Set :attr:`tied_users`, and name the method's variant after it.

        :meta private:
        """
        check_count("embedded_users", embedded_users, 0, MAX_USERS)
        self.name_variant(mimo=user_antennas > 1, user_embedding=embedded_users > 0)
        self.tied_users = user_antennas, embedded_users
        if user_antennas > 1:
            self.uses = (*self.uses, "streams")  # type: ignore[misc]

    def problem_in(self, observation: Observation) -> Problem:
        """The ``objective`` and ``constraint`` that the observation asks for, or else its own."""
        return observation.problem or self.problem

    def shortcomings(
        self, asked: Problem, has_user_weights: bool, trained_for: Problem, name: str
    ) -> list[str]:
        """A list of at most one warning, on the parts of a problem that this precoder ignores.

        Args:
            asked: The problem to solve.
            has_user_weights: Whether the users have weights in the objective.
            trained_for: The problem of its training, if it has parameters.
            name: What the warning calls it.

        :meta private:
        """
        ignored = []
        if has_user_weights and "user_weights" not in self.uses:
            ignored.append("the users' weights")
        known = trained_for if self._has_parameters else DEFAULT_PROBLEM
        ignored += [f"the {part} {asked.names()[part]}" for part in self._ignored_of(asked, known)]
        if not ignored:
            return []
        what = " and ".join(ignored)
        return [f"{name} ignores {what} when it decides; its result is then made to be allowed."]

    def _ignored_of(self, asked: Problem, known: Problem) -> list[str]:
        """Which of ``objective`` and ``constraint`` it does not optimise for."""
        if "problem" in self.uses:
            return [] if asked.constraint.suits_solvers else ["constraint"]
        own = known.as_stored()
        return [part for part, stored in asked.as_stored().items() if stored != own[part]]

    @property
    def _has_parameters(self) -> bool:
        return any(weight is not self.learned_pilots for weight in self.parameters())

    def _narrowband_adapter(self, observation: Observation) -> Adapter:
        return Adapter(observation, NARROWBAND_AXES, self.decision_axes, GroupCentres)

    def _decision_shape(self, observation: Observation) -> list[int]:
        shape = list(observation.srs.shape)
        shape[Axis.USER] = shape[Axis.USER] // observation.user_antennas * observation.streams
        del shape[Axis.SUBFRAME]
        return shape


class IterativePrecoder(Precoder):
    """A precoder that ends in a solver. Its ``forward`` is always given five axes.

    Unless it is wideband, the last axis holds the centres of the groups that have to be solved
    together. In the default problem that is one group. Any other problem spans the band.

    Args:
        iterations: The number of updates after the RZF start.
    """

    def __init__(self, iterations: int = 100) -> None:
        super().__init__()
        check_range("iterations", iterations, 0)
        self.iterations = iterations

    def _narrowband_adapter(self, observation: Observation) -> Adapter:
        are_independent = self.problem_in(observation).is_default
        return Adapter(
            observation,
            ALL_AXES,
            self.decision_axes,
            GroupCentres,
            splits_subcarriers=are_independent,
        )

    def _needs_adapter(self, observation: Observation) -> bool:
        return True


def project(precoder: Tensor, groups: Groups, onto: Callable[[Tensor], Tensor]) -> Tensor:
    """Give each group its centre's precoder, and apply ``onto``, a constraint's projection."""
    shared = groups.at_centres(precoder.reshape(*precoder.shape[:3], groups.subcarriers))
    return onto(groups.spread(shared)).view(precoder.shape)


def _check_custom_constraint(constraint: Constraint, precoder: Tensor) -> None:
    """Check the power under a constraint from outside the package, which may mistake the axes.

    A training step on a GPU is not checked, since it would have to wait for the result.
    """
    is_shipped = type(constraint).__module__ == Constraint.__module__
    would_wait = precoder.requires_grad and not precoder.is_cpu
    if not (is_shipped or would_wait or precoder.is_meta):
        as_given = precoder.reshape(*precoder.shape[:3], -1)
        check_power(as_given, f"The constraint {type(constraint).__name__}")
