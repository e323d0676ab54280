"""Settings that follow from others, wherever the user has not given them.

The task knows its own defaults. Here it is told which values of a config stand in for those, and
what it settles on is written into the config, so that the run's record has it.
"""

from jsonargparse import Namespace

from pagnn_lightning.checkpoints.saved import Saved
from pagnn_lightning.configurable import (
    Configurable,
    as_config,
    flatten,
    import_class,
    parameters_of,
)
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.sizing import AUTOMATIC, FROM_DATA, SIZES, SizedByData
from pagnn_lightning.policies.training import Provenance
from pagnn_lightning.policies.traits import set_provenance
from pagnn_lightning.runs.settings.layers import Layers
from pagnn_lightning.tasks.base import Task
from pagnn_lightning.tasks.defaults import validation_steps
from pagnn_lightning.tasks.description import batch_size_in

MODEL = "model.init_args"
POLICY = "model.init_args.policy.init_args"
DATA = "data.init_args"
_OPTIMIZER_RATE = "optimizer.init_args.lr"


# Before the classes are built


def restore_own_defaults(config: Namespace, layers: Layers) -> None:
    """Reset the arguments that a part of the data has wrongly inherited from the default part.

    If the user chooses another ``source``, say, the parser gives it the default source's value of
    each argument with the same name, such as ``clusters``. It should have its own class's default.
    """
    stated = {key.replace("init_args.", "") for each in layers.configs for key, _ in flatten(each)}
    stated.update(layers.given_keys())
    for name, parameter in parameters_of(import_class(config.data.class_path)).items():
        part = config.get(f"{DATA}.{name}")
        if not (isinstance(parameter.default, Configurable) and isinstance(part, Namespace)):
            continue
        handed_on = parameters_of(type(parameter.default))
        for argument, own in parameters_of(import_class(part.class_path)).items():
            key = f"init_args.{argument}"
            is_stated = f"data.{name}.{argument}" in stated
            has_default = own.default is not own.empty
            if argument in handed_on and key in part and has_default and not is_stated:
                part[key] = own.default


def leave_sizes_to_the_data(config: Namespace) -> None:
    """A :class:`Policy` takes null for ``FROM_DATA``. To any other module it means None."""
    path = config.get(f"{MODEL}.policy.class_path")
    if path and issubclass(import_class(path), Policy):
        for size in SIZES:
            if _is_null(config, f"{POLICY}.{size}"):
                config[f"{POLICY}.{size}"] = FROM_DATA


def count_in_epochs(config: Namespace, layers: Layers) -> None:
    """A shipped config counts steps, which the user's ``max_epochs`` replaces."""
    given, trainer = layers.given_keys(), config.trainer
    if "trainer.max_epochs" in given and trainer.max_epochs not in (None, -1):
        if "trainer.max_steps" not in given:
            trainer.max_steps = -1
        if "trainer.val_check_interval" not in given:
            trainer.val_check_interval = 1.0


def make_way_for_own_optimizer(config: Namespace, layers: Layers) -> None:
    """Reconcile the task's settings with a user's ``--optimizer`` or ``--lr_scheduler``.

    Flags for the built-in ones are refused. The optimiser's ``lr`` and the model's
    ``learning_rate`` are two names for one setting, so both get the same value.
    """
    flagged = layers.given_keys(flags_only=True)
    replaced = []
    if config.get("optimizer"):
        replaced += ["model.optimizer", "model.weight_decay", "model.momentum"]
    if config.get("optimizer") or config.get("lr_scheduler"):
        replaced.append("model.warmup_fraction")
    for key in replaced:
        if key in flagged:
            raise InputError(
                f"--{key} is for the built-in optimiser and schedule, which --optimizer and "
                "--lr_scheduler replace; that schedule alone is --lr_scheduler WarmupDecay."
            )
    if config.get("optimizer") and _is_null(config, f"{MODEL}.weight_decay"):
        config[f"{MODEL}.weight_decay"] = 0.0

    rate = f"{MODEL}.learning_rate"
    if rate in config and _OPTIMIZER_RATE in config:
        rate_flags = [key for key in flagged if key in ("model.learning_rate", "optimizer.lr")]
        if rate_flags and rate_flags[-1] == "model.learning_rate":
            config[_OPTIMIZER_RATE] = config[rate]
        else:
            config[rate] = config[_OPTIMIZER_RATE]


# Once the task and the data are built


def settle_sizes(config: Namespace, layers: Layers, task: Task, data: SampledData) -> None:
    """The policy's sizes, the batch size and the optimiser."""
    # A requeued job keeps the values that it began with, though the defaults may change.
    if layers.checkpoint and (begun := batch_size_in(layers.checkpoint.config)):
        data.suggest_batch_size(begun, is_final=True)
    task.fit_to(data)
    data.suggest_batch_size(data.batch_size, is_final=True)
    if _is_null(config, f"{DATA}.batch_size"):
        config[f"{DATA}.batch_size"] = data.batch_size
    if _is_null(config, f"{MODEL}.optimizer"):
        config[f"{MODEL}.optimizer"] = task.optimizer_name
    if isinstance(task.policy, Policy):
        _write_sizes(config, POLICY, task.policy)


def _write_sizes(config: Namespace, key: str, module: SizedByData) -> None:
    """Put a module's settled sizes under the key of its arguments, and likewise for its parts."""
    for name, value in as_config(module).get("init_args", {}).items():
        if name in (*SIZES, *AUTOMATIC) and f"{key}.{name}" in config:
            config[f"{key}.{name}"] = value
    for name, part in module.given_parts().items():
        _write_sizes(config, f"{key}.{name}.init_args", part)


def settle_training(
    config: Namespace, layers: Layers, task: Task, data: SampledData, saved: Saved | None
) -> None:
    """The task's settings, such as its learning rate, and the interval between validations."""
    if saved and layers.fine_tunes(config.weights):
        # A shipped config's values are for a training from scratch.
        task.reopen_settings(_given_settings(config, layers), has_scratch_rate=True)
        set_provenance(task.policy, Provenance(saved.record, saved.path))
    if layers.checkpoint:
        task.settle_as_in(layers.checkpoint.record)
    else:
        task.settle(data, config.trainer.max_steps, config.trainer.max_epochs)
    settled = [name for name in task.open_settings() if f"{MODEL}.{name}" in config]
    for name in settled:
        config[f"{MODEL}.{name}"] = task.settings()[name]
    task.close_settings(settled)
    _settle_validation(config.trainer, layers, data)


def _given_settings(config: Namespace, layers: Layers) -> list[str]:
    """The task's arguments to which the user has given a value."""
    given = ["learning_rate"] if _OPTIMIZER_RATE in config else []
    for key in layers.given_keys():
        section, _, name = key.partition(".")
        if section == "model" and config.get(f"{MODEL}.{name}") is not None:
            given.append(name)
    return given


def _settle_validation(trainer: Namespace, layers: Layers, data: SampledData) -> None:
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


def _is_null(config: Namespace, key: str) -> bool:
    return key in config and config[key] is None
