"""What a stored config may hold. To the config parser, any string can be a class or a file."""

import importlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from torch import nn

from pagnn_lightning.checkpoints.migrations import upgraded_config
from pagnn_lightning.checkpoints.saved import Saved
from pagnn_lightning.configurable import (
    UNSTORED,
    class_path,
    dataclass_of,
    import_class,
    instantiate,
    is_own_class,
    parameters_of,
)
from pagnn_lightning.errors import InputError
from pagnn_lightning.isolation import own_precision, own_random_numbers
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.traits import note_config
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM, Problem

PYTHON_OPT_IN = "--trust_checkpoint (trust=True in Python)"
_OWN_CLASS = re.compile(
    r"pagnn_lightning\.(policies|data|tasks|radio)(\.[a-z][a-z0-9_]*)*\.[A-Z]\w*"
)
# These take numbers, and any function that they take is named by text, which is vetted.
_OPTIMIZATION = re.compile(
    r"torch\.optim\.(lr_scheduler\.)?[A-Z]\w*|lightning\.pytorch\.cli\.ReduceLROnPlateau"
)
# The text that the trainer, the run and a scheduler may take, as a pattern for each argument.
# For this package's own classes, the annotations tell which arguments take plain text.
_ANY_TEXT, _COUNTS, _MODE = ".*", r"auto|[\d:, -]+", "[a-z_]+2?"
_TEXT = {
    "name": _ANY_TEXT,
    "experiment": _ANY_TEXT,
    "devices": _COUNTS,
    "max_time": _COUNTS,
    "val_check_interval": _COUNTS,
    "accelerator": "auto|cpu|cuda|gpu",
    "deterministic": "warn",
    "gradient_clip_algorithm": "norm|value",
    "anneal_strategy": _MODE,
    "mode": _MODE,
    "scale_mode": _MODE,
    "threshold_mode": _MODE,
    "monitor": r"(train|val)/\w+",
    "profiler": "advanced|pytorch|simple",
    "precision": r"(bf)?\d+(-true|-mixed)?",
    "strategy": "auto|ddp|ddp_find_unused_parameters_(true|false)",
}


def foreign_parts(config: Any, key: str = "", owner: type | None = None) -> Iterator[str]:
    """Each part of a config that could make the parser import or open something else.

    Args:
        config: A whole config, or the value of ``key``.
        key: Its name.
        owner: The class of this package whose argument it is, if any.
    """
    parameter = parameters_of(owner).get(key) if owner else None
    if isinstance(config, dict):
        if key == "init_args":
            inner_owner = owner
        else:
            inner_owner = _own_class(config.get("class_path")) or dataclass_of(parameter)
        for name, value in config.items():
            if not str(name).isidentifier():
                yield str(name)
            yield from foreign_parts(value, name, inner_owner)
    elif key == "class_path":
        if not (_own_class(config) or _OPTIMIZATION.fullmatch(str(config))):
            yield str(config)
    elif isinstance(config, list | tuple):
        for value in config:
            yield from foreign_parts(value, key, owner)
    elif isinstance(config, str) and not _is_only_text(config, key, parameter):
        yield config


def vet(saved: Saved, config: Any, trust: bool, opt_in: str = "--trust_checkpoint") -> None:
    """Refuse a part of a stored config that reaches outside this package, unless it is trusted."""
    for part in foreign_parts(config):
        if not trust:
            raise InputError(
                f"{saved.path} names {part}, which is not part of pagnn-lightning and could run "
                f"any code; if you trust the file, pass {opt_in}."
            )
        import_if_local(part)


def import_if_local(class_path: str) -> None:
    """Import the module of a class that the user vouches for, if it is in the current folder.

    The folder is on the path only meanwhile, or libraries' optional imports would search it.
    """
    if not re.fullmatch(r"([A-Za-z_]\w*\.)+[A-Z]\w*", class_path):
        return
    package = class_path.partition(".")[0]
    here = Path.cwd()
    is_here = (here / f"{package}.py").is_file() or (here / package).is_dir()
    if is_here and package not in sys.modules and not importlib.util.find_spec(package):
        sys.path.append(str(here))
        try:
            importlib.import_module(class_path.rpartition(".")[0])
        except ImportError as error:
            raise InputError(f"{class_path} can't be imported: {error}.") from error
        finally:
            sys.path.remove(str(here))


def check_rebuildable(saved: Saved) -> None:
    """Refuse a policy whose arguments are unknown. Its defaults might fit, and be wrong."""
    if UNSTORED in saved.policy_config:
        name = saved.policy_config["class_path"].rpartition(".")[2]
        raise InputError(
            f"{saved.path} does not say how its {name} was built, since that is a plain nn.Module "
            f"made in Python. Give load_from_checkpoint a policy={name}(...), or train it as a "
            "subclass of Policy, which remembers its arguments."
        )


def build_policy(saved: Saved, trust: bool = False) -> Policy:
    """A trained policy that takes SRS, ready for inference."""
    policy = build_module(saved, trust)
    if not isinstance(policy, Policy):
        raise InputError(
            f"{saved.path} holds a {type(policy).__name__}, which is no estimator or precoder; "
            "load it with its task's load_from_checkpoint."
        )
    return policy


def build_module(saved: Saved, trust: bool) -> nn.Module:
    """The trained policy of any task, in evaluation mode."""
    check_rebuildable(saved)
    vet(saved, saved.policy_config, trust, PYTHON_OPT_IN)
    try:
        with own_random_numbers(), own_precision():  # The first weights are drawn, and replaced.
            policy = instantiate(upgraded_config(saved.policy_config))
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"The policy in {saved.path} can't be built: {error}.") from error
    if not isinstance(policy, nn.Module):
        raise InputError(f"{saved.path} names {type(policy).__name__}, which is not a policy.")
    note_config(policy, saved.policy_config)
    saved.load_into(policy)
    if "problem" in saved.record:
        policy.problem = stored_problem(saved, trust)  # type: ignore[assignment]
    return policy.eval()


def stored_problem(saved: Saved, trust: bool, opt_in: str = PYTHON_OPT_IN) -> Problem:
    """The objective and the constraint that the weights were trained for."""
    vet(saved, saved.record.get("problem", {}), trust, opt_in)
    parts = upgraded_config(saved.record.get("problem", {}))
    try:
        objective = instantiate(parts.get("objective"))
        constraint = instantiate(parts.get("constraint"))
        return DEFAULT_PROBLEM.changed(objective, constraint)
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"The problem in {saved.path} can't be built: {error}.") from error


def task_arguments(saved: Saved, trust: bool, task: type) -> dict[str, Any]:
    """The stored arguments for the class ``task``, with its trained policy in training mode."""
    model = upgraded_config(saved.config["model"])
    others = {key: value for key, value in model["init_args"].items() if key != "policy"}
    # The caller builds the task, so the stored class is never imported.
    own = next(base for base in task.__mro__ if is_own_class(base))
    vet(saved, {"class_path": class_path(own), "init_args": others}, trust, PYTHON_OPT_IN)
    arguments = {key: instantiate(value) for key, value in others.items()}
    return arguments | {"policy": build_module(saved, trust).train()}


def _own_class(name: Any) -> type | None:
    """The class of this package that a class path names, if it names one."""
    if not (isinstance(name, str) and _OWN_CLASS.fullmatch(name)):
        return None
    try:
        found = import_class(name)
    except (ImportError, AttributeError):
        return None
    return found if isinstance(found, type) and is_own_class(found) else None


def _is_only_text(text: str, key: str, parameter: inspect.Parameter | None) -> bool:
    """Whether the parser takes this value as plain text, and never as a class or a file."""
    if parameter:
        return _is_plain(parameter.annotation)
    return key in _TEXT and bool(re.fullmatch(_TEXT[key], text))


def _is_plain(annotation: Any) -> bool:
    """Whether a type holds numbers and text alone, so that no string is taken for more."""
    if get_origin(annotation) is Literal:
        return True
    parts = get_args(annotation)
    if parts:
        is_container = get_origin(annotation) in (list, tuple, UnionType, Union)
        return is_container and all(part is ... or _is_plain(part) for part in parts)
    return annotation in (str, int, float, bool, NoneType)
