"""A precoder as a predictor of each user's channel, followed by the robust step."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from pagnn_lightning.configurable import parameters_of
from pagnn_lightning.policies.adapter import Adapter
from pagnn_lightning.policies.base import Input
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.precoder import SOLVER_INPUTS, IterativePrecoder
from pagnn_lightning.policies.predictor import Predictor, require_room
from pagnn_lightning.radio.axes import join_subcarriers
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.solvers.robust import group_precoder
from pagnn_lightning.solvers.wmmse import group_wmmse, tries_schedule

# The rate of the expected powers overrates a weak, uncertain user. Assuming more noise offsets it.
NOISE_MARGIN = 1.25
# For users with several antennas, whose receivers cancel most of what the error lets through:
UNCANCELLED_SHARE = 0.25  # The share of the error that still acts as noise.
STREAMS_EFFORT = 2  # The factor on the iterations.


class RobustPrecoder(IterativePrecoder):
    """Predicts each user's channel alone, and then takes the robust step for each group.

    A subclass names its ``predictor_class``. It then takes that class's arguments and serves the
    same links. Its weights are stored under the predictor's own names, so one file serves both.

    Args:
        iterations: Updates of the robust precoder, after its RZF start.
        arguments: Those of the predictor.
    """

    predictor_class: ClassVar[type[Predictor]]
    uses: ClassVar[tuple[Input, ...]] = ("downlink_snr", *SOLVER_INPUTS, "user_noise_power")
    gives = ("posterior",)
    joins_polarizations = True
    needs_full_srs = True
    high_snr_revision = 1  # Revision 0 had no start from a schedule.

    def __init_subclass__(cls) -> None:
        if "predictor_class" in vars(cls):
            predictor = cls.predictor_class
            cls.__init__ = _constructor_for(predictor)  # type: ignore[method-assign]
            cls.uses = (*predictor.uses, *RobustPrecoder.uses)
            for name in ("is_wideband", "takes_narrowband", "serves_arrays"):
                setattr(cls, name, getattr(predictor, name))
        super().__init_subclass__()

    def __init__(self, iterations: int = 20, **arguments: Any) -> None:
        super().__init__(iterations)
        self.predictor = self.predictor_class(**arguments)
        self.register_state_dict_post_hook(_save_as_predictor)
        self.register_load_state_dict_pre_hook(_load_into_predictor)

    def forward(self, observation: Observation) -> Tensor:
        require_room(self, observation)
        observation = replace(observation, problem=self.problem_in(observation))
        precoders = []
        for part in observation.split(self.predictor.samples_at_once(observation)):
            adapter = self.posterior_adapter(part)
            posterior = self._at_one_noise(adapter.observation if adapter else part)
            precoders.append(robust_step(posterior, part, self.iterations))
        return torch.cat(precoders).to(observation.srs.dtype)

    def posterior(self, observation: Observation) -> Prediction:
        return self.predictor.prediction(observation)

    def posterior_adapter(self, observation: Observation) -> Adapter | None:
        """The adapter for the prediction alone.

        It is the default problem's, since the real objective and constraint matter only to the
        robust step. So a narrowband predictor can still take each group alone.
        """
        return self.adapter(replace(observation, problem=DEFAULT_PROBLEM))

    def _at_one_noise(self, observation: Observation) -> Prediction:
        """The posterior, scaled so that all users have the observation's downlink noise power."""
        if observation.user_noise_power is None and observation.user_downlink_noise_power is None:
            return self.posterior(observation)
        # The predictor takes one noise power for all users too.
        uplink_noise_amplitude = (
            observation.of_each_user("noise_power") / observation.noise_power
        ).sqrt()
        at_equal_noise = replace(
            observation, srs=observation.srs / uplink_noise_amplitude, user_noise_power=None
        )
        downlink_noise_power = observation.of_each_user("downlink_noise_power")
        downlink_noise_amplitude = (downlink_noise_power / observation.downlink_noise_power).sqrt()
        factors = uplink_noise_amplitude / downlink_noise_amplitude
        return self.posterior(at_equal_noise).scaled(factors[..., 0, 0])


def robust_step(posterior: Prediction, observation: Observation, iterations: int) -> Tensor:
    """The precoder ``[sample, antenna, user × stream, subcarrier]`` for the observation's problem.

    Args:
        posterior: That of the observation's samples, or of each subcarrier as a sample.
        observation: It gives the groups, the weights, and one downlink noise power for all users.
        iterations: The number of updates after the RZF start.
    """
    predicted_together = posterior.mean.shape[-1]
    # How many samples of the posterior make up the band of one sample of the observation.
    parts = observation.groups.subcarriers // predicted_together
    noise_power, problem = observation.downlink_noise_power, observation.problem or DEFAULT_PROBLEM
    if observation.user_antennas == 1:
        return group_precoder(
            join_subcarriers(posterior.mean, parts),
            posterior.error_covariance.unflatten(0, (-1, parts)),
            NOISE_MARGIN * noise_power,
            observation.groups,
            iterations,
            problem,
            observation.weight_table(),
            starts_from_mean=predicted_together == 1,
            precision=torch.promote_types(posterior.error_covariance.dtype, posterior.mean.dtype),
            may_schedule=tries_schedule(noise_power),
        )
    # WMMSE on the mean, which is scaled down as if the error added to each user's noise.
    more_noise = UNCANCELLED_SHARE * posterior.error_variance()[:, None] / noise_power
    channel = posterior.scaled((1 + more_noise).rsqrt()).mean
    return group_wmmse(
        join_subcarriers(channel, parts),
        noise_power,
        observation.groups,
        STREAMS_EFFORT * iterations,
        problem,
        observation.weight_table(),
        observation.user_antennas,
        observation.streams,
        may_schedule=tries_schedule(noise_power),
    )


def _constructor_for(predictor: type[Predictor]) -> Callable[..., None]:
    """The base's constructor with the predictor's arguments by name, which makes them flags."""
    own = inspect.signature(RobustPrecoder.__init__).parameters
    parameters = [own["self"], *parameters_of(predictor).values(), own["iterations"]]
    signature = inspect.Signature(parameters)

    def __init__(precoder: RobustPrecoder, /, *args: Any, **kwargs: Any) -> None:
        arguments = signature.bind(precoder, *args, **kwargs).arguments
        del arguments["self"]
        RobustPrecoder.__init__(precoder, **arguments)

    __init__.__signature__ = signature  # type: ignore[attr-defined]
    __init__.__doc__ = predictor.__doc__  # The flags' help comes from it.
    return __init__


def _save_as_predictor(precoder: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for name in precoder.predictor.state_dict():
        state[prefix + name] = state.pop(f"{prefix}predictor.{name}")


def _load_into_predictor(precoder: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for name in precoder.predictor.state_dict():
        if prefix + name in state:
            state[f"{prefix}predictor.{name}"] = state.pop(prefix + name)
