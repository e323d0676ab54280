"""The fingerprints of release 0.1.0, which its CSVs and its studies' runs are known by.

They serve only to find those results again. They saw neither revisions nor the weights that a
method loads by itself, so a run has one only while both are as they were in that release.
"""

from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.utils.mlflow_tags import MLFLOW_SOURCE_NAME

from pagnn_lightning.checkpoints.arguments import map_arguments
from pagnn_lightning.checkpoints.migrations import (
    ALWAYS_COUNTED,
    RELEASED_IGNORED_ARGUMENTS,
    RELEASED_SETTLED_FIELDS,
    RELEASED_WEIGHTS,
    earlier_defaults,
    without_idle_arguments,
)
from pagnn_lightning.configurable import defaults_of, differing_from, parameters_of
from pagnn_lightning.data.channels.modules import ChannelData
from pagnn_lightning.data.split import Split
from pagnn_lightning.runs.identify import data_files, file_hash, own_files, own_trainer_parts
from pagnn_lightning.runs.identity import TRAINING_DATA, Identity, digest, is_shipped_class
from pagnn_lightning.runs.record.client import find_run
from pagnn_lightning.runs.record.run import ALTERED, CHANGED
from pagnn_lightning.tasks.description import OPTIMIZATION, PROBLEM, TRAINING_CONTROLS

_SCORING_TRAINER = ("precision", "limit_test_batches", "callbacks", "plugins")
_TRAINING_TRAINER = (
    *("max_steps", "max_time", "min_steps", "val_check_interval", "callbacks"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm"),
    *("limit_train_batches", "limit_val_batches", "devices", "num_nodes", "sync_batchnorm"),
)
_IF_GIVEN = ("max_epochs", "min_epochs", "overfit_batches", "check_val_every_n_epoch", "plugins")


def is_as_released(identity: Identity, trains: bool) -> bool:
    """Whether nothing has changed that the release's fingerprint could not see."""
    settings = identity.problem | identity.model
    if trains:
        settings |= identity.training
    is_revised = any(value for key, value in settings.items() if key.endswith(".revision"))
    files = identity.model["model.policy.files"]
    return not is_revised and all(file[:8] in RELEASED_WEIGHTS for file in files)


def released_fingerprint(
    config: dict[str, Any], data: ChannelData, weights: str | None, trains: bool, training: str
) -> str:
    """A run's fingerprint in release 0.1.0.

    ``weights`` is the hash of any starting weights. If the run tests another's checkpoint,
    ``training`` is that run's fingerprint in the release, and otherwise it is empty.
    """
    origin = {"weights": weights} if weights else {}
    if trains:
        origin |= _training_settings(config, data)
    return digest([training or origin, _scoring_settings(config, data)])


def released_trial_fingerprint(fingerprint: str, config: dict[str, Any], data: ChannelData) -> str:
    """That of the same run as a search's trial, which is only validated."""
    validation_set = [data.samples(Split.VAL), config["trainer"]["limit_val_batches"]]
    return digest(["trial", fingerprint, *validation_set])


def is_from_released_study(client: MlflowClient, run: Run) -> bool:
    """Whether a study of release 0.1.0 made this run and any training that it tests, unaltered.

    The tags can't tell, since a run that repeats its config by hand has the same ones. So this
    looks at the program that started it.
    """
    tags = run.data.tags
    was_resumed_by_hand = "--ckpt_path" in tags.get("command.resume", "")
    has_changed_params = any(key.startswith(CHANGED) for key in tags)
    if (
        ALTERED in tags
        or (was_resumed_by_hand and has_changed_params)
        or not _is_from_a_worker(run)
    ):
        return False
    training = find_run(client, tags.get("trained_in"))
    return not training or _is_from_a_worker(training)


def _is_from_a_worker(run: Run) -> bool:
    return run.data.tags.get(MLFLOW_SOURCE_NAME, "").endswith("worker.py")


def _scoring_settings(config: dict[str, Any], data: ChannelData) -> dict[str, Any]:
    link, model, trainer = _link(config, data), _arguments(config["model"]), config["trainer"]
    scoring = dict(link)
    if is_shipped_class(config["data"]["class_path"]):
        scoring = {key: value for key, value in link.items() if key not in TRAINING_DATA}
    if not is_shipped_class(config["model"]["class_path"]):
        scoring["task_arguments"] = model
    scoring |= {key: value for key, value in model.items() if key in (*PROBLEM, "policy")}
    scoring |= {"task": config["model"]["class_path"], "data": config["data"]["class_path"]}
    scoring |= _given(trainer, _SCORING_TRAINER)
    if trainer["fast_dev_run"]:
        scoring["fast_dev_run"] = trainer["fast_dev_run"]
    if link.get("link_adaptation"):
        scoring["throughput"] = 2
    for path in data_files(config):
        scoring["file"] = [path.stat().st_size, int(path.stat().st_mtime)]
    parts = [config.get(key) for key in ("model", "data", *OPTIMIZATION)]
    files = own_files([*parts, *own_trainer_parts(config)])
    return scoring | {name: file_hash(file) for name, file in files.items()}


def _training_settings(config: dict[str, Any], data: ChannelData) -> dict[str, Any]:
    trainer = config["trainer"]
    training = {key: v for key, v in _arguments(config["model"]).items() if key != "policy"}
    training |= _given(_link(config, data), TRAINING_DATA) | _given(trainer, _TRAINING_TRAINER)
    training |= {key: trainer[key] for key in _IF_GIVEN if trainer[key] != TRAINING_CONTROLS[key]}
    for key in config.keys() & {*OPTIMIZATION}:
        training[key] = map_arguments(config[key], _not_at_released_defaults)
    return training | {"seed_everything": config["seed_everything"]}


def _link(config: dict[str, Any], data: ChannelData) -> dict[str, Any]:
    """The data's arguments, with the values that it has settled on."""
    settled, array = data.setting.as_flags(), data.setting.array
    link = _arguments(config["data"]) | {key: settled[key] for key in RELEASED_SETTLED_FIELDS}
    link |= data.sizes() | {"seed": data.seed, "array": "unknown"}
    if array.kind != "unknown":
        link["array"] = array.positions().round(decimals=9).tolist()
    return {key: value for key, value in link.items() if key not in RELEASED_IGNORED_ARGUMENTS}


def _arguments(config: dict[str, Any]) -> dict[str, Any]:
    """Those of a class's arguments that the release's fingerprint counted."""

    def counted(kind: type, given: dict[str, Any]) -> dict[str, Any]:
        always = {name: given[name] for name in _always_counted(kind) & given.keys()}
        return _not_at_released_defaults(kind, given) | always

    shortened = map_arguments(config, counted)
    return shortened.get("init_args", {}) | shortened.get("dict_kwargs", {})


def _not_at_released_defaults(kind: type, given: dict[str, Any]) -> dict[str, Any]:
    given = without_idle_arguments(kind, given)
    return differing_from(defaults_of(kind) | earlier_defaults(kind), given)


def _always_counted(kind: type) -> set[str]:
    """The arguments that counted even at their defaults, as did all of a user's own class."""
    names: set[str] = set()
    for base in kind.__mro__:
        if base.__module__.startswith("pagnn_lightning."):
            names.update(ALWAYS_COUNTED.get(base.__name__, "").split())
        elif "__init__" in vars(base):
            names.update(parameters_of(base, inherited=False))
    return names


def _given(settings: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: settings[key] for key in keys if settings.get(key) is not None}
