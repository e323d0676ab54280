"""What decides a run's result, as a short name. Published CSVs and users' stores hold these."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any

from pagnn_lightning.configurable import flatten, parameters_of, without_defaults
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.inference.trust import foreign_parts
from pagnn_lightning.tasks.description import OPTIMIZATION, TRAINING_CONTROLS

_TRAINING_DATA = ("batch_size", "train_samples", "val_samples", "train_ranges", "seed")
_SCORING_TRAINER = ("precision", "limit_test_batches")
# These count only where they differ from Lightning's default.
_IF_STATED = ("max_epochs", "min_epochs", "overfit_batches", "check_val_every_n_epoch", "plugins")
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


def digest(content: Any) -> str:
    """A short hash to which 10 and 10.0 are the same. It starts with a letter, for spreadsheets."""
    numbers_alike = json.loads(json.dumps(content), parse_int=float)
    text = json.dumps(numbers_alike, sort_keys=True)
    return "f" + hashlib.sha256(text.encode()).hexdigest()[:15]


def scoring_settings(config: dict[str, Any], data: ChannelData) -> dict[str, Any]:
    """Every setting that decides the score of given weights."""
    link, trainer = _link(config, data), config["trainer"]
    scoring = {key: value for key, value in link.items() if key not in _TRAINING_DATA}
    scoring |= {"task": config["model"]["class_path"], "data": config["data"]["class_path"]}
    scoring |= {"policy": _stated(config["model"])["policy"], **_given(trainer, _SCORING_TRAINER)}
    scoring |= {"fast_dev_run": trainer["fast_dev_run"]} if trainer["fast_dev_run"] else {}
    if path := dict(flatten(link)).get("source.init_args.path"):
        status = Path(path).stat()
        scoring["file"] = [status.st_size, int(status.st_mtime)]
    return scoring | _own_code({key: config[key] for key in ("model", "data")})


def training_settings(config: dict[str, Any], data: ChannelData) -> dict[str, Any]:
    """Every further setting that decides the weights."""
    trainer = config["trainer"]
    training = {key: value for key, value in _stated(config["model"]).items() if key != "policy"}
    training |= _given(_link(config, data), _TRAINING_DATA) | _given(trainer, _TRAINING_TRAINER)
    training |= {key: trainer[key] for key in _IF_STATED if trainer[key] != TRAINING_CONTROLS[key]}
    training |= {key: without_defaults(config[key]) for key in OPTIMIZATION if key in config}
    return training | {"seed_everything": config["seed_everything"]}


def file_hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _link(config: dict[str, Any], data: ChannelData) -> dict[str, Any]:
    """Sizes count as the data module settles them, so stating a default changes nothing."""
    link, flags = _stated(config["data"]), data.setting.as_flags()
    link |= {key: flags[key] for key in _SETTLED} | data.sizes() | {"seed": data.seed}
    array = data.setting.array
    link["array"] = (
        "unknown" if array.kind == "unknown" else array.positions().round(decimals=9).tolist()
    )
    ignored = {"num_workers", "spacing_wavelengths", "row_spacing_wavelengths"}
    return {key: link[key] for key in link.keys() - ignored}


def _stated(config: dict[str, Any]) -> dict[str, Any]:
    return without_defaults(config, keep=_always_counted).get("init_args", {})


def _always_counted(kind: type) -> set[str]:
    names: set[str] = set()
    for base in kind.__mro__:
        if base.__module__.startswith("pagnn_lightning."):
            names.update(_FORMAT_1.get(base.__name__, "").split())
        elif "__init__" in vars(base):  # A user's class. An edit to it counts in any case.
            names.update(parameters_of(base, inherited=False))
    return names


def _own_code(config: dict[str, Any]) -> dict[str, str]:
    """A hash of the file of each class from outside the package, so that an edit counts."""
    modules = {part: sys.modules.get(part.rpartition(".")[0]) for part in foreign_parts(config)}
    files = {part: getattr(module, "__file__", None) for part, module in modules.items()}
    return {part: file_hash(Path(file)) for part, file in files.items() if file}


def _given(settings: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: settings[key] for key in keys if settings.get(key) is not None}
