"""What a stored config may hold. To the config parser, any string can be a class or a file."""

import importlib
import importlib.util
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.saved import Saved
from pagnn_lightning.policies.base import Policy

_OWN_CLASS = re.compile(r"pagnn_lightning\.(policies|data|tasks)(\.[a-z][a-z0-9_]*)*\.[A-Z]\w*")
# The keys that take text, with the text that each may take.
_TEXT = {
    **dict.fromkeys(["array", "axes", "path", "variable", "name", "experiment"], ".*"),
    **dict.fromkeys(["domain", "normalization", "profile", "upa_order"], r"\w+"),
    **dict.fromkeys(["devices", "max_time", "val_check_interval"], r"auto|[\d:, -]+"),
    "accelerator": "auto|cpu|cuda|gpu",
    "deterministic": "warn",
    "gradient_clip_algorithm": "norm|value",
    "precision": r"(bf)?\d+(-true|-mixed)?",
    "strategy": "auto|ddp|ddp_find_unused_parameters_(true|false)",
}


def foreign_parts(config: Any, key: str = "") -> Iterator[str]:
    """Each part of a config that could make the parser import or open something else."""
    if isinstance(config, dict):
        for name, value in config.items():
            if not str(name).isidentifier():
                yield str(name)
            yield from foreign_parts(value, name)
    elif key == "class_path":
        if not _is_own_class(str(config)):
            yield str(config)
    elif isinstance(config, list | tuple):
        for value in config:
            yield from foreign_parts(value, key)
    elif isinstance(config, str) and not (key in _TEXT and re.fullmatch(_TEXT[key], config)):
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
    package, here = class_path.partition(".")[0], Path.cwd()
    is_here = (here / f"{package}.py").is_file() or (here / package).is_dir()
    if is_here and package not in sys.modules and not importlib.util.find_spec(package):
        sys.path.append(str(here))
        try:
            importlib.import_module(class_path.rpartition(".")[0])
        except ImportError as error:
            raise InputError(f"{class_path} can't be imported: {error}.") from error
        finally:
            sys.path.remove(str(here))


def build_policy(saved: Saved, trust: bool = False) -> Policy:
    """The trained policy, ready for inference."""
    vet(saved, saved.policy_config, trust, "--trust_checkpoint (trust=True in Python)")
    try:
        policy = _instantiate(saved.policy_config)
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"The policy in {saved.path} can't be built: {error}.") from error
    if not isinstance(policy, Policy):
        raise InputError(f"{saved.path} names {type(policy).__name__}, which is not a policy.")
    saved.load_into(policy)
    return policy.eval()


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
