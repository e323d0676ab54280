"""The paper's problem P1: an objective under a constraint."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from pagnn_lightning.configurable import as_config, without_defaults
from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.constraints import Constraint, PerAntennaPower, TotalPower
from pagnn_lightning.radio.devices import upload
from pagnn_lightning.radio.objectives import MaxMinRate, Objective, ProportionalFairness, SumRate

OBJECTIVES = {"sum-rate": SumRate, "proportional-fair": ProportionalFairness, "max-min": MaxMinRate}
CONSTRAINTS = {"total": TotalPower, "per-antenna": PerAntennaPower}
Part = TypeVar("Part", Objective, Constraint)


@dataclass(frozen=True)
class Problem:
    """By default the paper's: the sum rate at a total power of 1."""

    objective: Objective = field(default_factory=SumRate)
    constraint: Constraint = field(default_factory=TotalPower)

    def changed(
        self, objective: Objective | str | None, constraint: Constraint | str | None
    ) -> "Problem":
        """With these in place of its own, where they are given, as objects or by their names."""
        return Problem(
            _chosen(objective, Objective, OBJECTIVES) or self.objective,
            _chosen(constraint, Constraint, CONSTRAINTS) or self.constraint,
        )

    def names(self) -> dict[str, str]:
        """Each part in words, such as ``TotalPower(at_most=True)``."""
        return {key: _in_words(part) for key, part in vars(self).items()}

    def as_stored(self) -> dict[str, Any]:
        """Plain data that builds each part again."""
        return {key: as_config(part) for key, part in vars(self).items()}

    @property
    def has_unit_power(self) -> bool:
        return type(self.constraint) is TotalPower and not self.constraint.at_most

    @property
    def is_default(self) -> bool:
        """Whether it is the sum rate at a total power of 1, where no group affects another."""
        return self.has_unit_power and type(self.objective) is SumRate


def weights_for(user_weights: Tensor | None, is_active: Tensor, like: Tensor) -> Tensor:
    """``[sample, user]``: the given ones or else 1, but 0 for a user who has no channel."""
    if user_weights is None:
        return is_active.to(like)
    _check_shape(user_weights, *is_active.shape)
    return upload(user_weights, like) * is_active


def check_weights(user_weights: Tensor, samples: int, users: int) -> None:
    _check_shape(user_weights, samples, users)
    if not (user_weights.isfinite() & (user_weights >= 0)).all():
        raise InputError("Each of the user_weights must be finite, and at least 0.")


def _check_shape(user_weights: Tensor, samples: int, users: int) -> None:
    if user_weights.shape not in ((users,), (1, users), (samples, users)):
        raise InputError(
            f"user_weights must be [user] or [sample, user], which is [{users}] or "
            f"[{samples}, {users}], but its shape is {list(user_weights.shape)}."
        )


def _chosen(given: Any, kind: type[Part], names: dict[str, Any]) -> Part | None:
    """The objective or the constraint that is given as an object or by its name, if any."""
    if isinstance(given, str) and given in names:
        return names[given]()
    if not (given is None or isinstance(given, kind)):
        what = kind.__name__
        raise InputError(
            f"{what.lower()} must be {', '.join(names)} or, from Python, an instance of "
            f"radio.{what}, but is {given}."
        )
    return given


def _in_words(part: Any) -> str:
    config = as_config(part)
    if type(part).__module__.startswith("pagnn_lightning."):
        config = without_defaults(config)
    arguments = ", ".join(f"{key}={value}" for key, value in config.get("init_args", {}).items())
    name = type(part).__name__
    return f"{name}({arguments})" if arguments else name


DEFAULT_PROBLEM = Problem()
