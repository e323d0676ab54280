"""What a run's arguments amount to, for a study to plan with."""

import hashlib
import re
import sys
from pathlib import Path
from typing import Any, cast

from lightning.pytorch import Trainer

from pagnn_lightning.cli.arguments import layer_arguments
from pagnn_lightning.cli.configs import read_config, shipped_configs
from pagnn_lightning.cli.lightning_cli import PagnnCLI
from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.trust import foreign_parts
from pagnn_lightning.studies.definition import Method
from pagnn_lightning.studies.plan import Preview, as_flags
from pagnn_lightning.tracking.description import flatten, run_params

BUDGETS = ("cpu", "paper")
_TRAINING_DATA = ("batch_size", "train_samples", "val_samples", "train_ranges", "seed")
_SCORING_TRAINER = ("precision", "limit_test_batches")
_SHORTCUTS = ("max_epochs", "overfit_batches")
_TRAINING_TRAINER = (
    *("max_steps", "max_time", "min_steps", "val_check_interval", "callbacks"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm"),
    *("limit_train_batches", "limit_val_batches", "devices", "num_nodes", "sync_batchnorm"),
)


class _WithoutTrainer(PagnnCLI):
    """A cluster's login node may lack the hardware that the trainer asks for."""

    def _build_trainer(self, settings: dict[str, Any]) -> Trainer:
        return cast(Trainer, None)


def preview(arguments: tuple[str, ...], may_train: bool, task: str) -> Preview:
    """Parse the arguments as ``pagnn fit`` would."""
    cli = _WithoutTrainer("test", layer_arguments("test", list(arguments)))
    if cli.model.task != task:
        raise InputError(f"Its config is for {cli.model.task}, but the study is for {task}.")
    if cli.layers.checkpoint:
        raise InputError("A study can't resume a checkpoint; give it as the method's weights.")
    config, data = cli.resolved_config(), cli.datamodule
    trains, trainer = may_train and cli.model.policy.is_trainable, config["trainer"]
    devices = trainer["devices"]
    if trainer["num_nodes"] != 1 or not (
        devices == 1 or (isinstance(devices, list) and len(devices) == 1)
    ):
        raise InputError("A study's runs take one device each; use more with --jobs or --slurm.")
    if trains and trainer["max_steps"] < 1:
        raise InputError("Samples are streamed without end, so set trainer.max_steps above 0.")

    # Sizes count as the data module settles them, so stating a default changes nothing.
    link = config["data"]["init_args"] | vars(data.setting) | data.sizes() | {"seed": data.seed}
    link |= {"array": data.setting.array.positions().round(decimals=9).tolist()}
    del link["num_workers"], link["spacing_wavelengths"]
    model = dict(config["model"]["init_args"])
    scoring = {key: value for key, value in link.items() if key not in _TRAINING_DATA}
    scoring |= {"task": config["model"]["class_path"], "data": config["data"]["class_path"]}
    scoring |= {"policy": model.pop("policy"), **_given(trainer, _SCORING_TRAINER)}
    scoring |= {"fast_dev_run": trainer["fast_dev_run"]} if trainer["fast_dev_run"] else {}
    if path := dict(flatten(link)).get("source.init_args.path"):
        status = Path(path).stat()
        scoring["file"] = [status.st_size, int(status.st_mtime)]
    scoring |= _own_code({key: config[key] for key in ("model", "data")})
    training: dict[str, Any] = {}
    if cli.weights:
        training["weights"] = _hash(cli.weights.path)
    params = run_params(cli.model, data, config, with_training=trains)
    params |= {"weights": config["weights"]} if config["weights"] else {}
    if trains:
        training |= model | _given(link, _TRAINING_DATA) | _given(trainer, _TRAINING_TRAINER)
        training |= {key: trainer[key] for key in _SHORTCUTS if trainer[key]}
        training["seed_everything"] = config["seed_everything"]
        params["steps"] = trainer["max_steps"]
    return Preview(trains, training, scoring, params)


def config_arguments(method: Method, task: str, budget: str, beside: Path) -> list[str]:
    """A method's config at a budget. A shipped name goes before a file beside the study's."""
    name = method.config
    if f"{task}/{name}" not in shipped_configs() and (beside / name).is_file():
        name = str((beside / name).resolve())
    elif re.fullmatch(r"[\w-]+", name):
        name = f"{task}/{name}"
    config = read_config(name)
    settings = {key.replace("init_args.", ""): value for key, value in flatten(config)}
    # One step means a fit to a single batch, and none that there is nothing to train.
    if budget == "cpu" or method.weights or settings.get("trainer.max_steps", 0) in (0, 1, None):
        return [f"--config={name}"]
    paper = dict(flatten(read_config(f"{task}/pagnn-paper")))
    paper = {key.replace("init_args.", ""): value for key, value in paper.items()}
    keys = ["data.batch_size", "data.train_samples", "trainer.max_steps"]
    policy = str(settings.get("model.policy.class_path"))
    # The paper gives its rate for PA-GNN alone, and keeps the Dual CNN narrow.
    keys += ["model.learning_rate"] * (".PAGNN" in policy)
    keys += ["model.policy.width"] * ("model.policy.width" in settings and "DualCNN" not in policy)
    return [f"--config={name}", *as_flags({key: paper[key] for key in keys})]


def _own_code(config: dict[str, Any]) -> dict[str, str]:
    """A hash of the file of each class from outside the package, so that an edit counts."""
    modules = {part: sys.modules.get(part.rpartition(".")[0]) for part in foreign_parts(config)}
    files = {part: getattr(module, "__file__", None) for part, module in modules.items()}
    return {part: _hash(Path(file)) for part, file in files.items() if file}


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _given(settings: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: settings[key] for key in keys if settings.get(key) is not None}
