"""A method's config at a budget. The budgets are the YAML files in ``configs/budgets``."""

import re
from pathlib import Path

from pagnn_lightning.config_files import read_config, shipped, shipped_configs
from pagnn_lightning.configurable import flatten
from pagnn_lightning.studies.definition.flags import as_flags
from pagnn_lightning.studies.definition.study import Method


def config_arguments(method: Method, task: str, budget: str, beside: Path) -> list[str]:
    """The config and the budget's flags. A shipped name goes before a file beside the study's."""
    name = method.config
    if f"{task}/{name}" not in shipped_configs() and (beside / name).is_file():
        name = str((beside / name).resolve())
    elif re.fullmatch(r"[\w-]+", name):
        name = f"{task}/{name}"
    given = {key.replace("init_args.", ""): value for key, value in flatten(read_config(name))}
    # One step means a fit to a single batch, and none that there is nothing to train.
    if method.weights or given.get("trainer.max_steps") in (0, 1, None):
        return [f"--config={name}"]
    rules = read_config(str(shipped("budgets")[budget]))
    policy = str(given.get("model.policy.class_path")).rpartition(".")[2]
    flags = {key: value for key, value in rules.get("where_stated", {}).items() if key in given}
    flags |= rules["settings"]
    flags |= rules.get("with_subcarriers", {}) if given.get("data.subcarriers") else {}
    flags |= rules.get("by_policy", {}).get(policy, {})
    return [f"--config={name}", *as_flags({k: v for k, v in flags.items() if v is not None})]
