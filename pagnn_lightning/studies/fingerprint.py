"""What decides a run's result, as a short name. Published CSVs and users' stores hold these."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from pagnn_lightning.configurable import flatten, parameters_of, without_defaults
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.studies.own_code import helper_modules, own_modules
from pagnn_lightning.tasks.description import OPTIMIZATION, PROBLEM, TRAINING_CONTROLS

TRAINING_DATA = (
    "batch_size",
    "shares_batch",
    "train_samples",
    "val_samples",
    "train_ranges",
    "seed",
)
_SCORING_TRAINER = ("precision", "limit_test_batches", "callbacks", "plugins")
# These count only where they differ from Lightning's default.
_IF_GIVEN = ("max_epochs", "min_epochs", "overfit_batches", "check_val_every_n_epoch", "plugins")
_TRAINING_TRAINER = (
    *("max_steps", "max_time", "min_steps", "val_check_interval", "callbacks"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm"),
    *("limit_train_batches", "limit_val_batches", "devices", "num_nodes", "sync_batchnorm"),
)
# A setting at its default is left out, except for those that format 1 counted. Never add to this.
_FORMAT_1 = {
    "AdaptiveEstimator": "array_axes width layers rounds",
    "AdaptivePrecoder": "array_axes width layers rounds doppler_shifts iterations",
    "AttentionCNNEstimator": "subframes array_axes width layers domain",
    "DualCNNEstimator": "subframes array_axes width layers",
    "GMMEstimator": "antennas components max_iterations",
    "GNN1D2DPrecoder": "antennas subframes width layers user_layers user_width",
    "GNN2DPrecoder": "subframes width layers input_positions",
    "IterativePrecoder": "iterations",
    "OMPEstimator": "oversampling",
    "PAGNNEstimator": "subframes width layers domain directions lag_window",
    "PAGNNPrecoder": "subframes width layers domain directions lag_window",
    "TransformerEstimator": "subframes width layers heads domain positional_encoding",
    "TransformerPrecoder": "users subframes width layers heads",
    "VanillaGNNEstimator": "subframes width layers domain input_positions",
    "Task": "learning_rate warmup_fraction equal_power_fraction",
    "ChannelData": "source uplink_snr_db carrier_hz subframe_s batch_size val_samples test_samples",
    "Ranges": "antennas users subframes uplink_snr_db downlink_snr_db downlink_subframe speed_kmh"
    " clusters",
    "CDL": "profile sector_deg train_users val_users test_users pool_seed",
    "ChannelFile": "axes variable upa_order normalization val_fraction test_fraction split_seed",
    "MixedChannels": "clusters paper_share rayleigh_share rayleigh_antennas",
    "SalehValenzuela": "clusters rays gain_variance azimuth_range_deg elevation_range_deg"
    " angle_spread_deg movement_range_deg",
}
_SETTLED = ("srs_repetitions", "speed_kmh", "downlink_snr_db", "downlink_subframe")
# A score that has been corrected gets a revision, so that no run with the wrong one is reused.
_THROUGHPUT_REVISION = 2


def digest(content: Any) -> str:
    """A short hash to which 10 and 10.0 are the same. It starts with a letter, for spreadsheets."""
    numbers_alike = json.loads(json.dumps(content), parse_int=float)
    text = json.dumps(numbers_alike, sort_keys=True)
    return "f" + hashlib.sha256(text.encode()).hexdigest()[:15]


def scoring_settings(config: dict[str, Any], data: ChannelData) -> dict[str, Any]:
    """Every setting that decides the score of given weights."""
    link, trainer = _link(config, data), config["trainer"]
    modules = own_modules(_user_parts(config))
    # Nothing tells which of its arguments a user's task or data module uses in training alone.
    is_own = {key: config[key]["class_path"] in modules for key in ("model", "data")}
    scoring = {
        key: value for key, value in link.items() if is_own["data"] or key not in TRAINING_DATA
    }
    scoring |= {"task_arguments": _non_default(config["model"])} if is_own["model"] else {}
    scoring |= {
        key: value for key, value in _non_default(config["model"]).items() if key in PROBLEM
    }
    scoring |= {"task": config["model"]["class_path"], "data": config["data"]["class_path"]}
    scoring |= {
        "policy": _non_default(config["model"])["policy"],
        **_given(trainer, _SCORING_TRAINER),
    }
    scoring |= {"fast_dev_run": trainer["fast_dev_run"]} if trainer["fast_dev_run"] else {}
    scoring |= {"throughput": _THROUGHPUT_REVISION} if link.get("link_adaptation") else {}
    if path := dict(flatten(link)).get("source.init_args.path"):
        status = Path(path).stat()
        scoring["file"] = [status.st_size, int(status.st_mtime)]
    files = modules | helper_modules(modules) | _own_inputs(config, modules)
    return scoring | {name: file_hash(file) for name, file in files.items()}


def files_behind(config: dict[str, Any]) -> list[Path]:
    """The user's files whose change changes the fingerprint."""
    modules = own_modules(_user_parts(config))
    path = dict(flatten(config["data"])).get("init_args.source.init_args.path")
    files = modules | helper_modules(modules) | _own_inputs(config, modules)
    return [*files.values(), *[Path(path or "")] * bool(path)]


def training_settings(config: dict[str, Any], data: ChannelData) -> dict[str, Any]:
    """Every further setting that decides the weights."""
    trainer = config["trainer"]
    training = {
        key: value for key, value in _non_default(config["model"]).items() if key != "policy"
    }
    training |= _given(_link(config, data), TRAINING_DATA) | _given(trainer, _TRAINING_TRAINER)
    training |= {key: trainer[key] for key in _IF_GIVEN if trainer[key] != TRAINING_CONTROLS[key]}
    training |= {key: without_defaults(config[key]) for key in OPTIMIZATION if key in config}
    return training | {"seed_everything": config["seed_everything"]}


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _link(config: dict[str, Any], data: ChannelData) -> dict[str, Any]:
    """Sizes count as the data module settles them, so stating a default changes nothing."""
    link, flags = _non_default(config["data"]), data.setting.as_flags()
    link |= {key: flags[key] for key in _SETTLED} | data.sizes() | {"seed": data.seed}
    array = data.setting.array
    link["array"] = (
        "unknown" if array.kind == "unknown" else array.positions().round(decimals=9).tolist()
    )
    ignored = {"num_workers", "spacing_wavelengths", "row_spacing_wavelengths"}
    return {key: link[key] for key in link.keys() - ignored}


def _non_default(config: dict[str, Any]) -> dict[str, Any]:
    given = without_defaults(config, keep=_always_counted)
    return given.get("init_args", {}) | given.get("dict_kwargs", {})


def _always_counted(kind: type) -> set[str]:
    names: set[str] = set()
    for base in kind.__mro__:
        if base.__module__.startswith("pagnn_lightning."):
            names.update(_FORMAT_1.get(base.__name__, "").split())
        elif "__init__" in vars(base):  # A user's class. An edit to it counts in any case.
            names.update(parameters_of(base, inherited=False))
    return names


def _user_parts(config: dict[str, Any]) -> dict[str, Any]:
    """The settings that can name a user's class. Lightning's own are no part of that."""
    return {key: config.get(key) for key in ("model", "data", *OPTIMIZATION)} | {
        key: _not_lightnings(config["trainer"][key]) for key in ("callbacks", "plugins", "strategy")
    }


def _not_lightnings(given: Any) -> list[Any]:
    classes = (
        each for each in (given if isinstance(given, list) else [given]) if isinstance(each, dict)
    )
    return [
        each.get("init_args", {}) if each["class_path"].startswith("lightning.") else each
        for each in classes
    ]


def _own_inputs(config: Any, modules: dict[str, Path], is_own: bool = False) -> dict[str, Path]:
    """The files that the arguments of a user's policy, source, task or data module name."""
    if isinstance(config, str):
        is_file = is_own and os.path.isfile(path := os.path.expanduser(config))  # noqa: PTH111, PTH113
        return {f"file {config}": Path(path)} if is_file else {}
    parts = config if isinstance(config, list) else []
    if isinstance(config, dict):
        is_own = config["class_path"] in modules if "class_path" in config else is_own
        # A callback's file is as likely to be its output, and a source's counts by its date.
        parts = [part for key, part in config.items() if key not in ("trainer", "run", "source")]
        source = config.get("source")
        parts += [_without_path(source) if isinstance(source, dict) else source]
    return {k: v for part in parts for k, v in _own_inputs(part, modules, is_own).items()}


def _without_path(source: dict[str, Any]) -> dict[str, Any]:
    return source | {"init_args": source.get("init_args", {}) | {"path": None}}


def _given(settings: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: settings[key] for key in keys if settings.get(key) is not None}
