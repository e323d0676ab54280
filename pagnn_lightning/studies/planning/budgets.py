"""A method's config at a budget. The budgets are the YAML files in ``configs/budgets``."""

import re
from pathlib import Path
from typing import Any

from pagnn_lightning.config_files import read_config, shipped, shipped_configs
from pagnn_lightning.configurable import flatten
from pagnn_lightning.studies.definition.flags import Flags, as_flags
from pagnn_lightning.studies.definition.study import Method


def config_arguments(method: Method, task: str, budget: str, beside: Path) -> list[str]:
    """The flag for the method's config, and those by which the budget changes it."""
    config = _located(method.config, task, beside)
    stated = {key.replace("init_args.", ""): value for key, value in flatten(read_config(config))}
    # No budget applies to a method that has nothing to train, or is fitted in a single step.
    if method.weights or stated.get("trainer.max_steps") in (0, 1, None):
        return [f"--config={config}"]
    rules = read_config(str(shipped("budgets")[budget]))
    return [f"--config={config}", *as_flags(_budget_flags(rules, stated))]


def _located(config: str, task: str, beside: Path) -> str:
    """A shipped config of the task goes before a file beside the study's."""
    if f"{task}/{config}" not in shipped_configs() and (beside / config).is_file():
        return str((beside / config).resolve())
    is_short_name = re.fullmatch(r"[\w-]+", config)
    return f"{task}/{config}" if is_short_name else config


def _budget_flags(rules: dict[str, Any], stated: Flags) -> Flags:
    """What a budget sets in a config. A later rule wins, and null leaves the config's own value.

    Args:
        rules: ``where_stated`` replaces only values that the config has, and ``settings`` always
            hold. ``by_setting`` has further ones for configs that set a flag, and ``by_policy`` for
            those of a policy's class.
        stated: The config, as flags.
    """
    flags = {flag: value for flag, value in rules.get("where_stated", {}).items() if flag in stated}
    flags |= rules["settings"]
    for flag, settings in rules.get("by_setting", {}).items():
        if stated.get(flag):
            flags |= settings
    policy = str(stated.get("model.policy.class_path")).rpartition(".")[2]
    flags |= rules.get("by_policy", {}).get(policy, {})
    return {flag: value for flag, value in flags.items() if value is not None}
