"""What a task says about itself: a logger's parameters, and a checkpoint's record."""

import platform
from importlib.metadata import version
from typing import Any

from pagnn_lightning import __version__
from pagnn_lightning.checkpoints.migrations import completed_config
from pagnn_lightning.checkpoints.saved import FORMAT_VERSION, PROBLEM_FORMAT_VERSION
from pagnn_lightning.configurable import Configurable, as_config, class_path, defaults_of, flatten
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.split import Split
from pagnn_lightning.errors import warn_out_of_range
from pagnn_lightning.policies import traits
from pagnn_lightning.radio.problem import Problem
from pagnn_lightning.tasks.presentation import SIZES_IN_RUN_NAMES
from pagnn_lightning.tasks.quantity import RECORDING

OPTIMIZATION = ("optimizer", "lr_scheduler")  # A config's keys for the user's own.
# "Controls" are the trainer's arguments that can change a result, here with Lightning's defaults.
# The first can change a test's scores, and the second the trained weights.
SCORING_CONTROLS: dict[str, Any] = {
    "precision": None,
    "limit_test_batches": None,
    "fast_dev_run": False,
}
TRAINING_CONTROLS: dict[str, Any] = {
    **dict.fromkeys(["max_steps", "min_steps", "max_epochs", "min_epochs", "max_time"]),
    **dict.fromkeys(["limit_train_batches", "limit_val_batches", "val_check_interval"]),
    **dict.fromkeys(["gradient_clip_val", "gradient_clip_algorithm", "callbacks", "plugins"]),
    "accumulate_grad_batches": 1,
    "check_val_every_n_epoch": 1,
    "overfit_batches": 0,
    "sync_batchnorm": False,
}
PROBLEM = ("objective", "constraint")  # The task's arguments that say what it optimises.
# In a record: the task's settings as they were settled, and whether it began with trained weights.
SETTINGS, IS_FINE_TUNED = "settings", "is_fine_tuned"
RANKED_BY = "ranked_by"  # A run's parameter: its main metric, unless that is the usual one.
_TRAINING_PARAMS = ("steps", "ranks", "weights")  # Those that no constructor names.
_STUDY_PARAMS = ("budget", "curve", "trained_at", "version")
# An argument of the data with one of these names keeps ``data.`` before it as a parameter.
RESERVED_PARAMS = {
    "task",
    "method",
    "parameters",
    *_TRAINING_PARAMS,
    *_STUDY_PARAMS,
    *SCORING_CONTROLS,
    *TRAINING_CONTROLS,
}
_ALWAYS_LOGGED = ("accumulate_grad_batches", "precision")


def versions() -> dict[str, str]:
    """The software that a result depends on."""
    libraries = ("torch", "lightning", "torchmetrics", "mlflow", "numpy", "scipy")
    own = {"pagnn-lightning": __version__, "python": platform.python_version()}
    return own | {library: version(library) for library in libraries}


def run_name(params: dict[str, Any]) -> str:
    """Such as ``pagnn N=16 K=8 seed=0``."""
    words = [params["method"]]
    for name, symbol in SIZES_IN_RUN_NAMES.items():
        if name in params:
            words.append(f"{symbol}={params[name]}")
    if "seed" in params:
        words.append(f"seed={params['seed']}")
        if "weights" in params:
            words.append("fine-tuned")
    return " ".join(words)


def run_params(task: Any, data: SampledData, config: dict[str, Any]) -> dict[str, Any]:
    """The method and the problem, as flat parameters. Those worth comparing on have short names."""
    description, task_arguments = data.describe(), config["model"]["init_args"]
    params: dict[str, Any] = {
        "task": task.task,
        "method": traits.method_of(task.policy),
        "parameters": sum(parameter.numel() for parameter in task.policy.parameters()),
    }
    for name, value in description.params(config["data"].get("init_args", {})).items():
        params[f"data.{name}" if name in RESERVED_PARAMS else name] = value
    params["test_samples"] = data.samples(Split.TEST)
    params |= dict(flatten(task_arguments["policy"].get("init_args", {}), "policy."))
    params |= task.problem_params()
    if description.is_recording(Split.TEST):
        params[RECORDING] = True
    return params | control_params(config, _given_controls(config, SCORING_CONTROLS))


def has_own_forward(task: Any) -> bool:
    """Whether a user's task does more than to call its policy."""
    return not type(task).forward.__module__.startswith("pagnn_lightning.")


def training_params(config: dict[str, Any], task: Any) -> dict[str, Any]:
    """How a config trains that task, as flat parameters. It imports none of its classes."""
    params = {}
    for name, value in config["model"]["init_args"].items():
        if name not in ("policy", "compile", *PROBLEM):  # Compiling changes no result.
            is_taken = name in config["data"].get("init_args", {})
            params[f"model.{name}" if is_taken else name] = value
    if not str(type(task).configure_optimizers.__module__).startswith("pagnn_lightning."):
        params["optimizer"] = f"{type(task).__name__}'s own"
    for key in OPTIMIZATION:
        if config.get(key):
            params.pop("warmup_fraction", None)
            params |= _optimization_params(key, config[key])
    if config.get("optimizer"):
        params.pop("weight_decay", None)
    if params.get("optimizer") != "muon":
        params.pop("momentum", None)
    params |= control_params(config, _given_controls(config, TRAINING_CONTROLS))
    if data := config["data"].get("init_args"):
        params["train_samples"] = data.get("train_samples") or "stream"
        params["batch_size"] = batch_size_in(config)
        params["seed"] = seed_in(config)
        for name, ends in (data.get("train_ranges") or {}).items():
            if ends:
                params[f"range.{name}"] = tuple(ends)
    if config.get("weights"):
        params["weights"] = config["weights"]
    return params


def _optimization_params(key: str, chosen: dict[str, Any]) -> dict[str, Any]:
    """The user's own optimiser or scheduler. Its rate is the task's ``learning_rate``."""
    params = {key: _short_name(chosen)}
    for name, value in flatten(chosen.get("init_args", {}), f"{key}."):
        if value is not None and name != "optimizer.lr":
            params[name] = value
    return params


def batch_size_in(config: dict[str, Any]) -> int | None:
    return config["data"].get("init_args", {}).get("batch_size")


def seed_in(config: dict[str, Any]) -> int | None:
    """The seed of a config's training stream."""
    seed = config.get("data", {}).get("init_args", {}).get("seed")
    return config.get("seed_everything") if seed is None else seed


def control_params(config: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    """These arguments of a config's trainer, with classes by their names."""
    trainer = config.get("trainer", {})
    values = {key: trainer.get(key) for key in keys if key != "max_steps"}  # That is ``steps``.
    if "precision" in values and values["precision"] is None:
        values["precision"] = "32-true"
    return {key: _short_name(value) for key, value in values.items()}


def _given_controls(config: dict[str, Any], controls: dict[str, Any]) -> list[str]:
    trainer = config.get("trainer", {})
    return [
        key
        for key, default in controls.items()
        if key in trainer and (trainer[key] != default or key in _ALWAYS_LOGGED)
    ]


def _short_name(value: Any) -> Any:
    if isinstance(value, list):
        return ", ".join(str(_short_name(each)) for each in value)
    is_class = isinstance(value, dict) and "class_path" in value
    return value["class_path"].rpartition(".")[2] if is_class else value


def training_record(task: Any, data: SampledData | None) -> dict[str, Any]:
    """What a checkpoint holds besides its weights, so that it can be used with nothing else."""
    config: dict[str, Any] = {"model": _task_config(task)}
    config["data"] = {"class_path": class_path(task.usual_data)}
    record = {
        "format_version": FORMAT_VERSION,
        "task": traits.kind_of(task.policy),
        "versions": versions(),
        SETTINGS: task.settings(),
        IS_FINE_TUNED: task.is_fine_tuning,
    }
    problem = getattr(task.policy, "problem", None)
    if isinstance(problem, Problem) and not problem.is_default:
        record |= {"format_version": PROBLEM_FORMAT_VERSION, "problem": problem.as_stored()}
    if has_own_forward(task):
        record["own_forward"] = type(task).__name__
    if data is None:
        return record | {"config": config}
    config |= {"seed_everything": data.seed, "data": _whole_config(data)}
    return record | {"config": config} | data.describe().training_conditions()


def _task_config(task: Any) -> dict[str, Any]:
    config = _whole_config(task)
    arguments = config["init_args"]
    for name, value in task.settings().items():
        if name in arguments and arguments[name] is None:  # No training has settled it yet.
            arguments[name] = value
    # A subclass of the task may build its policy itself.
    arguments["policy"] = completed_config(traits.config_of(task.policy))
    return config


def began_trained(record: dict[str, Any]) -> bool:
    """Whether the training of a record was a fine-tuning, in Python or by the command."""
    return bool(record.get(IS_FINE_TUNED) or record["config"].get("weights"))


def inherited(record: dict[str, Any]) -> dict[str, Any]:
    """The record without its run's id, for weights that are loaded and saved outside that run."""
    return {key: value for key, value in record.items() if key != "run_id"}


def warn_if_changed(stored: dict[str, Any], policy: Configurable) -> None:
    """Warn of each argument in which the policy differs from a checkpoint's ``stored`` config.

    Some arguments change what the weights mean but not their shapes, so loading would not fail.
    """
    config = as_config(policy)
    if stored["class_path"] == config["class_path"]:
        before = defaults_of(type(policy)) | stored.get("init_args", {})
        for name, value in config.get("init_args", {}).items():
            if before.get(name, value) != value and not isinstance(value, dict):
                warn_out_of_range(
                    f"The checkpoint was trained with {name} = {before[name]}, but the policy has "
                    f"{value}; pagnn.load gives the policy as it was trained."
                )


def _whole_config(part: Configurable) -> dict[str, Any]:
    """A task's or a data module's config, with every default and the values that it has now."""
    config = completed_config(as_config(part))
    arguments = defaults_of(type(part)) | config.get("init_args", {})
    for name in arguments.keys() & {"learning_rate", "batch_size"}:  # Lightning's finders set them.
        arguments[name] = as_config(getattr(part, name, arguments[name]))
    return config | {"init_args": arguments}
