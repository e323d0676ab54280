"""What tasks and runs need to know of a policy, which may be any module.

A :class:`Policy` declares these things. For any other module, each function has a default.
"""

from copy import deepcopy
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from pagnn_lightning.configurable import UNSTORED, Configurable, as_config, class_path
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.network import NetworkPolicy
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.training import Provenance, Recipe


def decide(policy: nn.Module, observation: Any) -> Any:
    """Call the policy. For an estimator or a precoder, also check and complete its result."""
    if isinstance(policy, Policy) and isinstance(observation, Observation):
        return policy.decide(observation)
    return policy(observation)


def method_of(policy: nn.Module) -> str:
    """What runs and tables call it."""
    return policy.method if isinstance(policy, Policy) else type(policy).__name__


def kind_of(policy: nn.Module) -> str:
    """``estimation``, ``precoding`` or ``other``."""
    return policy.task if isinstance(policy, Policy) else Policy.task


def recipe_of(policy: nn.Module) -> Recipe:
    recipe = getattr(policy, "recipe", None)
    return recipe if isinstance(recipe, Recipe) else Recipe()


def provenance_of(policy: nn.Module) -> Provenance | None:
    """Where its weights have come from, once they are loaded or trained."""
    return getattr(policy, "provenance", None)


def set_provenance(policy: nn.Module, provenance: Provenance) -> None:
    vars(policy)["provenance"] = provenance


def is_trainable(policy: nn.Module) -> bool:
    """Whether its output is meaningless until it has been fitted."""
    if isinstance(policy, Policy):
        return policy.is_trainable
    return any(parameter.requires_grad for parameter in policy.parameters())


def is_real_network(policy: nn.Module) -> bool:
    """Whether its whole work is a network in real arithmetic, which a compiler makes faster."""
    return isinstance(policy, NetworkPolicy)


def missing_sizes(policy: nn.Module) -> list[str]:
    """The arguments that it leaves to the data, and has not been given yet."""
    return policy.missing_sizes() if isinstance(policy, Policy) else []


def waits_for_data(policy: nn.Module) -> bool:
    """Whether meeting the data will still change it."""
    if not isinstance(policy, Policy):
        return False
    has_waiting_part = any(map(waits_for_data, policy.given_parts().values()))
    return has_waiting_part or bool(policy.missing_sizes()) or policy.has_auto_directions()


def loaded_parts(policy: nn.Module) -> list[Path | type]:
    """The weight files and the classes that it loads by itself, which decide its results."""
    return policy.loaded_parts() if isinstance(policy, Policy) else []


def weights_to_load(policy: nn.Module, stored: dict[str, Tensor]) -> dict[str, Tensor]:
    """Those of a file, and any of its own that the policy keeps because the file lacks them."""
    return policy.weights_to_load(stored) if isinstance(policy, Policy) else stored


def config_of(policy: nn.Module) -> dict[str, Any]:
    """How to build it. A plain module's arguments are known only if a config has built it."""
    if isinstance(policy, Configurable):
        return as_config(policy)
    unknown = {"class_path": class_path(type(policy)), UNSTORED: "plain module"}
    return deepcopy(vars(policy).get("_built_from", unknown))


def note_config(policy: nn.Module, config: dict[str, Any]) -> None:
    """Have a plain module remember the config that it was built from."""
    if not isinstance(policy, Configurable):
        vars(policy)["_built_from"] = config
