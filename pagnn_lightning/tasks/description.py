"""What a task says about itself: a logger's parameters, and a checkpoint's record."""

import platform
from importlib.metadata import version
from typing import Any

from pagnn_lightning import __version__
from pagnn_lightning.checkpoints.migrations import completed_config
from pagnn_lightning.checkpoints.saved import FORMAT_VERSION, WITH_A_PROBLEM
from pagnn_lightning.configurable import Configurable, as_config, defaults_of, flatten
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.setting import Split
from pagnn_lightning.errors import warn_out_of_range
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM

OPTIMIZATION = ("optimizer", "lr_scheduler")  # A config's keys for the user's own.
# The trainer's arguments that can change a score, or else the weights, with Lightning's defaults.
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
PROBLEM = ("objective", "constraint")
# In a record: the task's settings as they were settled, and whether it began with trained weights.
SETTINGS, IS_FINE_TUNED = "settings", "is_fine_tuned"
RANKED_BY = "ranked_by"  # A run's parameter, unless that is its task's usual metric.
_ALWAYS_LOGGED = ("accumulate_grad_batches", "precision")


def versions() -> dict[str, str]:
    """The software that a result depends on."""
    libraries = ("torch", "lightning", "torchmetrics", "mlflow", "numpy", "scipy")
    own = {"pagnn-lightning": __version__, "python": platform.python_version()}
    return own | {library: version(library) for library in libraries}


def run_name(params: dict[str, Any]) -> str:
    """Such as ``pagnn N=16 K=8 seed=0``."""
    name = "{method} N={antennas} K={users}".format_map(params)
    name += f" seed={params['seed']}" if "seed" in params else ""
    return name + " fine-tuned" * ("seed" in params and "weights" in params)


def run_params(task: Any, data: ChannelData, config: dict[str, Any]) -> dict[str, Any]:
    """The method and the link, as flat parameters. Those worth comparing on have short names."""
    setting, model = data.setting, config["model"]["init_args"]
    source = config["data"]["init_args"].get("source", {})
    params: dict[str, Any] = {
        "task": task.task,
        "method": task.policy.method,
        "parameters": sum(parameter.numel() for parameter in task.policy.parameters()),
        "antennas": setting.array.antennas,
        "source": type(data.source).__name__,
        **setting.as_flags() | {"array": str(setting.array)},
        "test_samples": data.samples(Split.TEST),
        **dict(flatten(source.get("init_args", {}), "source.")),
        **dict(flatten(model["policy"].get("init_args", {}), "policy.")),
    }
    if data.task == "estimation":
        for key in ("downlink_snr_db", "downlink_subframe", "subcarrier_group"):
            params.pop(key, None)
    for key in ("horizon", "link_adaptation", "qam_order"):
        if value := getattr(data, key):
            params[key] = value
    params |= task.problem_params()
    params |= {"recording": True} if data.source.is_recording(Split.TEST) else {}
    return params | control_params(config, _given_controls(config, SCORING_CONTROLS))


def has_own_forward(task: Any) -> bool:
    """Whether a user's task does more than to call its policy."""
    return not type(task).forward.__module__.startswith("pagnn_lightning.")


def training_params(config: dict[str, Any], task: Any) -> dict[str, Any]:
    """How a config trains that task, as flat parameters. It imports none of its classes."""
    arguments = config["model"]["init_args"].items()
    params = {key: value for key, value in arguments if key != "policy" and key not in PROBLEM}
    if not str(type(task).configure_optimizers.__module__).startswith("pagnn_lightning."):
        params["optimizer"] = f"{type(task).__name__}'s own"
    for key in OPTIMIZATION:
        if chosen := config.get(key):
            params.pop("warmup_fraction", None)
            if key == "optimizer":
                params.pop("weight_decay", None)
            params[key] = _short_name(chosen)
            own = flatten(chosen.get("init_args", {}), f"{key}.")
            params |= {k: v for k, v in own if v is not None and k != "optimizer.lr"}
    params |= control_params(config, _given_controls(config, TRAINING_CONTROLS))
    if data := config["data"].get("init_args"):
        ranges = {key: tuple(v) for key, v in (data.get("train_ranges") or {}).items() if v}
        params |= {
            "train_samples": data.get("train_samples") or "stream",
            "batch_size": data.get("batch_size"),
            "seed": seed_in(config),
            **dict(flatten(ranges, "range.")),
        }
    return params | ({"weights": config["weights"]} if config.get("weights") else {})


def seed_in(config: dict[str, Any]) -> int | None:
    """That of a config's training stream."""
    seed = config.get("data", {}).get("init_args", {}).get("seed")
    return config.get("seed_everything") if seed is None else seed


def control_params(config: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    """These arguments of a config's trainer, with classes by their names."""
    trainer = config.get("trainer", {})
    values = {key: trainer.get(key) for key in keys if key != "max_steps"}  # That is ``steps``.
    values |= {"precision": "32-true"} if values.get("precision", "") is None else {}
    return {key: _short_name(value) for key, value in values.items()}


def _given_controls(config: dict[str, Any], controls: dict[str, Any]) -> list[str]:
    trainer = config.get("trainer", {})
    is_given = {key: trainer[key] != controls[key] for key in controls if key in trainer}
    return [key for key in is_given if is_given[key] or key in _ALWAYS_LOGGED]


def _short_name(value: Any) -> Any:
    if isinstance(value, list):
        return ", ".join(str(_short_name(each)) for each in value)
    is_class = isinstance(value, dict) and "class_path" in value
    return value["class_path"].rpartition(".")[2] if is_class else value


def training_record(task: Any, data: ChannelData | None) -> dict[str, Any]:
    """What a checkpoint holds besides its weights, so that it can be used with nothing else."""
    kind = task.policy.task
    unknown: dict[str, Any] = {"class_path": f"pagnn_lightning.data.{kind.title()}Data"}
    config = {"model": _whole_config(task), "data": _whole_config(data) if data else unknown}
    arguments = config["model"]["init_args"]
    for name, value in task.settings().items():
        if name in arguments and arguments[name] is None:  # No training has settled it yet.
            arguments[name] = value
    # A subclass of the task may build its policy itself.
    arguments["policy"] = completed_config(as_config(task.policy))
    record = {"format_version": FORMAT_VERSION, "task": kind, "versions": versions()}
    record |= {SETTINGS: task.settings(), IS_FINE_TUNED: task.is_fine_tuning}
    if not (problem := getattr(task.policy, "problem", DEFAULT_PROBLEM)).is_default:
        record |= {"format_version": WITH_A_PROBLEM, "problem": problem.as_stored()}
    if has_own_forward(task):
        record["own_forward"] = type(task).__name__
    if data is None:
        return record | {"config": config}
    return record | {
        "config": {"seed_everything": data.seed, **config},
        "array_kind": data.setting.array.kind,
        "trained_range": data.trained_range(),
    }


def began_trained(record: dict[str, Any]) -> bool:
    """Whether the training of a record was a fine-tuning, in Python or by the command."""
    return bool(record.get(IS_FINE_TUNED) or record["config"].get("weights"))


def inherited(record: dict[str, Any]) -> dict[str, Any]:
    """What stays true of weights that are loaded and saved again, outside their run."""
    return {key: value for key, value in record.items() if key != "run_id"}


def warn_if_changed(stored: dict[str, Any], policy: Configurable) -> None:
    """Some arguments change what weights mean, and no shape that would make loading them fail."""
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
    """As it is now, with the defaults of the arguments that it passes on to its base."""
    config = completed_config(as_config(part))
    arguments = defaults_of(type(part)) | config.get("init_args", {})
    for name in arguments.keys() & {"learning_rate", "batch_size"}:  # Lightning's finders set them.
        arguments[name] = as_config(getattr(part, name, arguments[name]))
    return config | {"init_args": arguments}
