"""Which classes a stored config may name. Importing any other could run code."""

import importlib
import re
from collections.abc import Collection, Iterator
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.saved import Saved
from pagnn_lightning.policies.base import Policy

_OWN_CLASS = re.compile(r"pagnn_lightning\.(policies|data|tasks)(\.[a-z][a-z0-9_]*)*\.[A-Z]\w*")


def foreign_names(config: Any) -> list[str]:
    """What a config would import or open from outside this package."""
    return [name for name in _importable_names(config) if not _is_own_class(name)]


def require_own_classes(saved: Saved, config: Any, opt_in: str, also: Collection[str] = ()) -> None:
    """Refuse a part of a stored config that names anything outside this package.

    Args:
        saved: The file, for the message.
        config: The part that is about to be instantiated.
        opt_in: How the user says that they trust the file.
        also: Further names to accept.
    """
    for name in foreign_names(config):
        if name not in also:
            raise InputError(
                f"{saved.path} names {name}, which is not part of pagnn-lightning and could run "
                f"any code; if you trust the file, pass {opt_in}."
            )


def build_policy(saved: Saved, trust: bool = False) -> Policy:
    """The trained policy, ready for inference."""
    if not trust:
        require_own_classes(saved, saved.policy_config, "--trust_checkpoint (trust=True in Python)")
    try:
        policy = _instantiate(saved.policy_config)
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"The policy in {saved.path} can't be built: {error}.") from error
    if not isinstance(policy, Policy):
        raise InputError(f"{saved.path} names {type(policy).__name__}, which is not a policy.")
    saved.load_into(policy)
    return policy.eval()


def _importable_names(config: Any, key: str = "") -> Iterator[str]:
    """Every string that the config parser might import, or open as a further config."""
    if isinstance(config, dict):
        for name, value in config.items():
            yield from _importable_names(value, str(name))
    elif isinstance(config, list | tuple):
        for value in config:
            yield from _importable_names(value, key)
    elif isinstance(config, str) and key not in ("path", "variable"):
        # A bare string can stand for a class, a file of settings or inline YAML.
        if key == "class_path" or not re.fullmatch(r"[\w:,×+ -]*", config) or ": " in config:
            yield config
    elif key == "class_path":
        yield repr(config)


def _is_own_class(name: str) -> bool:
    if not _OWN_CLASS.fullmatch(name):
        return False
    try:
        found = _import(name)
    except (ImportError, AttributeError):
        return False
    return isinstance(found, type) and found.__module__.startswith("pagnn_lightning.")


def _import(class_path: str) -> Any:
    module, _, name = class_path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def _instantiate(config: Any) -> Any:
    if isinstance(config, list):
        return [_instantiate(item) for item in config]
    if not (isinstance(config, dict) and "class_path" in config):
        return config
    arguments = config.get("init_args", {}) | config.get("dict_kwargs", {})
    return _import(config["class_path"])(**{k: _instantiate(v) for k, v in arguments.items()})
