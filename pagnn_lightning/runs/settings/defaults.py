"""Settings that follow from others, wherever the user has not given them."""

from typing import Any

from jsonargparse import Namespace

from pagnn_lightning.checkpoints.migrations import upgraded_config
from pagnn_lightning.checkpoints.saved import Saved
from pagnn_lightning.configurable import as_config, flatten, import_class, parameters_of
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.sources import SalehValenzuela
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.sizing import AUTOMATIC, SIZES
from pagnn_lightning.runs.settings.layers import Layers
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.defaults import fine_tuning_settings, validation_steps
from pagnn_lightning.tasks.description import PROBLEM

_MODEL = "model.init_args"
_POLICY = "model.init_args.policy.init_args"
_SOURCE = "data.init_args.source"
_BATCH_SIZE = "data.init_args.batch_size"
_SETTINGS = ("learning_rate", "warmup_fraction", "weight_decay", "equal_power_fraction", "log_loss")


def restore_source_defaults(config: Namespace, layers: Layers) -> None:
    """Give the source its own class's defaults, wherever no config and no flag has a value.

    The parser hands the default source's arguments on to any other class that has their names.
    """
    if not isinstance(source := config.get(_SOURCE), Namespace):
        return
    stated = {key.replace("init_args.", "") for each in layers.configs for key, _ in flatten(each)}
    stated.update(layers.given_keys())
    for name, parameter in parameters_of(import_class(source.class_path)).items():
        is_handed_on = name in parameters_of(SalehValenzuela) and f"init_args.{name}" in source
        has_default = parameter.default is not parameter.empty
        if is_handed_on and has_default and f"data.source.{name}" not in stated:
            source[f"init_args.{name}"] = parameter.default


def settle_defaults(
    config: Namespace, layers: Layers, saved: Saved | None, data: ChannelData
) -> None:
    """A shipped config is for a training from scratch, in steps, with the built-in optimiser."""
    _count_epochs(config, layers)
    if saved and layers.fine_tunes(config.weights):
        _fine_tune(config.get(_MODEL, Namespace()), layers, saved, data)
    _replace_optimization(config, layers)
    if layers.checkpoint:
        _keep_settled(config, upgraded_config(layers.checkpoint.config), data)


def settle_task(config: Namespace, layers: Layers, task: Task, data: ChannelData) -> None:
    """Have the task settle what is still open, and write that into the config for the record."""
    task.fit_to(data)
    for name, value in as_config(task.policy).get("init_args", {}).items():
        if name in (*SIZES, *AUTOMATIC) and f"{_POLICY}.{name}" in config:
            config[f"{_POLICY}.{name}"] = value
    data.suggest_batch_size(data.batch_size, is_final=True)
    if _is_null(config, _BATCH_SIZE):
        config[_BATCH_SIZE] = data.batch_size

    task.settle(data, config.trainer.max_steps, config.trainer.max_epochs)
    settled = {n: v for n, v in task.settings().items() if _is_null(config, f"{_MODEL}.{n}")}
    task.close_settings(settled)
    for name, value in settled.items():
        config[f"{_MODEL}.{name}"] = value
    _settle_validation(config.trainer, layers, data)


def _is_null(config: Namespace, key: str) -> bool:
    return key in config and config[key] is None


def _keep_settled(config: Namespace, begun: dict[str, Any], data: ChannelData) -> None:
    """A requeued job keeps the values that it began with, though the defaults may change."""
    for name in _SETTINGS:
        if _is_null(config, f"{_MODEL}.{name}"):
            config[f"{_MODEL}.{name}"] = begun["model"]["init_args"].get(name)
    if batch_size := begun["data"].get("init_args", {}).get("batch_size"):
        data.suggest_batch_size(batch_size, is_final=True)


def _settle_validation(trainer: Namespace, layers: Layers, data: ChannelData) -> None:
    """A shipped config's interval is for fresh samples, and a small set needs a shorter one."""
    usual = trainer.val_check_interval
    if "trainer.val_check_interval" in layers.given_keys() or not isinstance(usual, int):
        return
    begun = layers.checkpoint.config.get("trainer", {}) if layers.checkpoint else {}
    if isinstance(begun.get("val_check_interval"), int):
        trainer.val_check_interval = begun["val_check_interval"]
        return
    devices = trainer.devices if isinstance(trainer.devices, int) and trainer.devices > 0 else 1
    one_pass = data.pass_batches(devices * max(1, trainer.num_nodes))
    accumulation = max(1, trainer.accumulate_grad_batches)
    trainer.val_check_interval = validation_steps(one_pass, accumulation, usual)


def _count_epochs(config: Namespace, layers: Layers) -> None:
    given, trainer = layers.given_keys(), config.trainer
    if "trainer.max_epochs" in given and trainer.max_epochs not in (None, -1):
        if "trainer.max_steps" not in given:
            trainer.max_steps = -1
        if "trainer.val_check_interval" not in given:
            trainer.val_check_interval = 1.0


def _fine_tune(model: Namespace, layers: Layers, saved: Saved, data: ChannelData) -> None:
    # A requeued job keeps what it began with, though these defaults may change.
    begun = saved.config["model"]["init_args"] if layers.checkpoint else {}
    policy = import_class(model["policy.class_path"]) if "policy" in model else Policy
    rate = model.get("learning_rate") or policy.recipe.learning_rate
    has_own_problem = any(model.get(key) for key in PROBLEM)
    settings = fine_tuning_settings(rate, policy, saved.record, data, has_own_problem)
    for key, value in settings.items():
        is_given = f"model.{key}" in layers.given_keys() and model.get(key) is not None
        if key in model and not is_given:
            model[key] = begun.get(key, value)


def _replace_optimization(config: Namespace, layers: Layers) -> None:
    """With ``--optimizer``, its ``lr`` and the model's rate are two names for one setting."""
    flagged, chosen = layers.given_keys(flags_only=True), config.get("optimizer")
    replaced = ["model.optimizer", "model.weight_decay"] if chosen else []
    replaced += ["model.warmup_fraction"] if chosen or config.get("lr_scheduler") else []
    if unused := [key for key in replaced if key in flagged]:
        raise InputError(
            f"--{unused[0]} is for the built-in optimiser and schedule, which --optimizer and "
            "--lr_scheduler replace; that schedule alone is --lr_scheduler WarmupDecay."
        )
    if chosen and _is_null(config, f"{_MODEL}.weight_decay"):
        config[f"{_MODEL}.weight_decay"] = 0.0
    rate, own_rate = f"{_MODEL}.learning_rate", "optimizer.init_args.lr"
    if rate in config and own_rate in config:
        names = [key for key in flagged if key in ("model.learning_rate", "optimizer.lr")]
        source = rate if names[-1:] == ["model.learning_rate"] else own_rate
        config[rate] = config[own_rate] = config[source]
