"""Layering a run's settings, and what they ask the command to do."""

import argparse
import json
import re
import shlex
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

import yaml

from pagnn_lightning.checkpoints.migrations import (
    upgraded_config,
    upgraded_file,
    without_ignored_controls,
)
from pagnn_lightning.checkpoints.saved import Saved, read_saved
from pagnn_lightning.checkpoints.trust import check_rebuildable, foreign_parts, import_if_local, vet
from pagnn_lightning.config_files import (
    EXPONENT,
    drop_tuning,
    is_shipped,
    number_in,
    read_config,
)
from pagnn_lightning.configurable import flatten
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.record.folder import LAST, repair, run_id_in
from pagnn_lightning.runs.record.registry import looking_in
from pagnn_lightning.runs.record.store import without_password
from pagnn_lightning.tasks.description import OPTIMIZATION
from pagnn_lightning.tasks.resuming import NEXT_SAMPLE

# A checkpoint never chooses where results are sent or written.
_RESTORED_RUN_OPTIONS = ("name", "experiment", "checkpoint_steps", "patience_s")
_ASKS_FOR_HELP = re.compile(r"--model|-h|--help|--print_config|.*\.help")
_NESTED_NULL = re.compile(r"--((?:model|data)(?:\.\w+){2,})=null")
_NUMERIC_FLAG = re.compile(
    r"--((data|model|trainer|optimizer|lr_scheduler)\.|run\.(checkpoint_steps|patience_s))"
)


class Action(Enum):
    START = auto()
    RESUME = auto()
    FINE_TUNE = auto()
    SCORE = auto()


@dataclass(frozen=True)
class Layers:
    """What the command line gives, in rising priority.

    Attributes:
        checkpoint: The checkpoint to resume or to score, if any.
        configs: The checkpoint's settings, then each config file's.
        shipped: The configs that the package ships.
        own: The configs that are the user's files.
        flags: The remaining arguments.
        was_found: Whether the checkpoint is the ``last.ckpt`` that was found in ``--run.dir``, and
            not one that ``--ckpt_path`` names.
        tracking_uri: The store that they name, whose registry a ``models:/`` location is in.
    """

    checkpoint: Saved | None
    configs: list[dict[str, Any]]
    shipped: list[dict[str, Any]]
    own: list[dict[str, Any]]
    flags: list[str]
    was_found: bool
    tracking_uri: str | None

    def arguments(self, *more_configs: dict[str, Any]) -> list[str]:
        """All of it for the main parser, with any further configs before the flags."""
        arguments = [_config_flag(config) for config in (*self.configs, *more_configs)]
        for flag in self.flags:
            null_config = _null_config(flag)
            arguments.append(_config_flag(null_config) if null_config else flag)
        return arguments

    def given_keys(self, flags_only: bool = False) -> list[str]:
        """The settings that the user gives, such as ``model.learning_rate``, in rising priority."""
        layers = _flag_configs(self.flags)
        if not flags_only:
            layers = [*self.own, *layers]
        return [key.replace("init_args.", "") for layer in layers for key, _ in flatten(layer)]

    def fine_tunes(self, weights: str | None) -> bool:
        """Whether the run begins with these weights, on settings that are meant for scratch."""
        if not weights or (self.checkpoint and not self.was_found):
            return False
        # A shipped config that has the key is a recipe for going on from trained weights.
        return all("weights" not in config for config in self.shipped)

    def empty_keys(self) -> list[str]:
        """The settings that are given as null."""
        keys = [key for config in self.configs for key, value in flatten(config) if value is None]
        return keys + [flag[2:].partition("=")[0] for flag in self.flags if flag.endswith("=null")]


def command_line(command: str, arguments: list[str]) -> str:
    """As a run records it."""
    return without_password(shlex.join(["pagnn", command, *arguments]))


def action_of(command: str, layers: Layers, weights: str | None) -> Action:
    """What a command does. A checkpoint outranks the ``weights`` that its run began with."""
    is_flagged = any(flag.startswith("--weights") for flag in layers.flags)
    if is_flagged and layers.checkpoint and not layers.was_found:
        raise InputError("Give --weights or --ckpt_path, not both.")
    if command != "fit":
        return Action.SCORE
    if layers.checkpoint:
        return Action.RESUME
    return Action.FINE_TUNE if weights else Action.START


def layer_arguments(command: str, arguments: list[str]) -> Layers:
    """Read the files that the arguments name, so that the main parser sees plain settings."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    parser.add_argument("--ckpt_path")
    parser.add_argument("--trust_checkpoint", action="store_true")
    parser.add_argument("--run.dir", dest="dir")
    parser.add_argument("--run.tracking_uri", dest="tracking_uri")
    try:
        known, flags = parser.parse_known_args(arguments)
    except argparse.ArgumentError as error:
        raise InputError(f"{error}.") from error
    configs = [read_config(name) for name in known.config]
    shipped = [c for name, c in zip(known.config, configs, strict=True) if is_shipped(name)]
    own = [config for config in configs if all(config is not each for each in shipped)]
    flags = _with_plain_values(flags)
    if known.trust_checkpoint:
        flags.append("--trust_checkpoint")
    if known.dir:
        flags.append(f"--run.dir={known.dir}")
    if known.tracking_uri:
        flags.append(f"--run.tracking_uri={known.tracking_uri}")
    run_sections = [config.get("run") for config in configs]
    folder = known.dir or _last_given(run_sections, "dir")
    tracking_uri = known.tracking_uri or _last_given(run_sections, "tracking_uri")

    for part in foreign_parts([configs, _flag_configs(flags)]):
        import_if_local(part)
    configs = [config if config in shipped else upgraded_file(config) for config in configs]

    location = known.ckpt_path or _last_given(configs, "ckpt_path")
    if command == "fit":
        _repair_folders(location, folder)
    with looking_in(tracking_uri):
        named = read_saved(location) if location else None
    if command == "fit" and named and "optimizer_states" not in named.training:
        raise InputError(f"{location} holds no training state; start from it with --weights.")
    last = Path(folder or ".").expanduser() / LAST
    # A requeued job repeats its command, and this is newer than any checkpoint that it names.
    found = read_saved(last) if command == "fit" and folder and last.exists() else None

    describes_itself = configs or any(flag.partition("=")[0] == "--model" for flag in flags)
    origin = named  # The checkpoint whose settings lie beneath all others.
    if origin is None and not describes_itself:
        origin = found
    if origin:
        check_rebuildable(origin)
        stored = _stored_settings(command, origin)
        vet(origin, stored, known.trust_checkpoint)
        for config in shipped:
            drop_tuning(config)
        configs = [upgraded_config(stored), *configs]
    elif not describes_itself and not any(map(_ASKS_FOR_HELP.match, flags)):
        raise InputError("Give --config (`pagnn configs` lists them) or --ckpt_path.")
    return Layers(found or named, configs, shipped, own, flags, found is not None, tracking_uri)


def _repair_folders(checkpoint: str | None, run_dir: str | None) -> None:
    """Mend what a killed process has left in the folders that a ``fit`` may go on in."""
    folders = []
    if checkpoint and Path(checkpoint).name == LAST:
        folders.append(Path(checkpoint).expanduser().parent)
    if run_dir:
        folders.append(Path(run_dir).expanduser())
    for folder in folders:
        if run_id_in(folder):
            repair(folder)


def _stored_settings(command: str, checkpoint: Saved) -> dict[str, Any]:
    """Scoring takes no trainer settings: what trained on eight GPUs may be tested on a laptop."""
    config = checkpoint.config
    stored: dict[str, Any] = {
        key: config[key] for key in ("seed_everything", "model", "data") if key in config
    }
    if command == "fit":
        stored |= {key: config[key] for key in OPTIMIZATION if config.get(key)}
        controls = config.get("trainer", {})
        if NEXT_SAMPLE not in checkpoint.record:
            controls = without_ignored_controls(controls)
        stored["trainer"] = controls | {"default_root_dir": None}
        run = config.get("run", {})
        stored["run"] = {key: run[key] for key in _RESTORED_RUN_OPTIONS if key in run}
    return stored


def _flag_configs(flags: list[str]) -> list[dict[str, Any]]:
    """Each flag as a config of one key. Its value may be YAML, or a file of that."""
    configs = []
    for flag, following in zip(flags, [*flags[1:], ""], strict=False):
        name, equals, text = flag.partition("=")
        if name.startswith("--"):
            value: Any = text if equals else following
            with suppress(yaml.YAMLError, ValueError):  # The main parser judges it.
                is_file = value.endswith((".yaml", ".yml", ".json"))
                value = read_config(value) if is_file else yaml.safe_load(value)
            configs.append({name.removeprefix("--").removesuffix("+"): value})
    return configs


def _last_given(configs: list[Any], key: str) -> str | None:
    values = [config[key] for config in configs if isinstance(config, dict) and config.get(key)]
    return str(values[-1]) if values else None


def _config_flag(config: dict[str, Any]) -> str:
    return f"--config={json.dumps(config, ensure_ascii=False)}"


def _null_config(flag: str) -> dict[str, Any]:
    """``--model.policy.x=null`` as a config, and any other flag as an empty one.

    Given that flag, jsonargparse would pass on the text "None".
    """
    nested = _NESTED_NULL.fullmatch(flag)
    if not nested:
        return {}
    *sections, key = nested[1].split(".")
    config: dict[str, Any] = {key: None}
    for section in reversed(sections):
        config = {section: config}
    return config


def _with_plain_values(flags: list[str]) -> list[str]:
    """Join ``--data.x -1e1`` into ``--data.x=-10``: argparse and int() both trip on that form.

    A ``null`` is joined to its flag too.
    """
    joined: list[str] = []
    for flag in flags:
        name, _, value = flag.partition("=")
        if joined and (EXPONENT.match(flag) or flag == "null") and "=" not in joined[-1]:
            name, value = joined.pop(), flag
            flag = f"{name}={value}"
        numeric = _NUMERIC_FLAG.match(name) and EXPONENT.match(value)
        joined.append(f"{name}={number_in(value)}" if numeric else flag)
    return joined
