"""What a task says about itself: a logger's parameters, and a checkpoint's record."""

import platform
from importlib.metadata import version
from typing import Any

from pagnn_lightning import __version__
from pagnn_lightning.configurable import Configurable, as_config, defaults_of, flatten
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.setting import Split
from pagnn_lightning.errors import warn_out_of_range
from pagnn_lightning.inference.saved import FORMAT_VERSION


def versions() -> dict[str, str]:
    """The software that a result depends on."""
    libraries = ("torch", "lightning", "torchmetrics", "mlflow", "numpy", "scipy")
    own = {"pagnn-lightning": __version__, "python": platform.python_version()}
    return own | {library: version(library) for library in libraries}


def run_name(task: Any, data: ChannelData) -> str:
    """Such as ``pagnn N=16 K=8 seed=0``."""
    name = f"{task.policy.method} N={data.setting.array.antennas} K={data.setting.users}"
    return f"{name} seed={data.seed}" if task.policy.is_trainable else name


def run_params(
    task: Any, data: ChannelData, config: dict[str, Any], with_training: bool
) -> dict[str, Any]:
    """Flat parameters. Those worth comparing on have short names, the rest a prefix."""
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
    params |= {
        key: value for key in ("horizon", "link_adaptation") if (value := getattr(data, key))
    }
    params |= {"recording": True} if data.source.is_recording(Split.TEST) else {}
    if with_training:
        params |= {key: value for key, value in model.items() if key != "policy"}
        params |= {
            "train_samples": data.train_samples or "stream",
            "batch_size": data.batch_size,
            "seed": data.seed,
            **dict(flatten(data.train_ranges.given() if data.train_ranges else {}, "range.")),
        }
    return params


def training_record(task: Any, data: ChannelData | None) -> dict[str, Any]:
    """What a checkpoint holds besides its weights, so that it can be used with nothing else."""
    unknown: dict[str, Any] = {"class_path": f"pagnn_lightning.data.{task.task.title()}Data"}
    config = {"model": _whole_config(task), "data": _whole_config(data) if data else unknown}
    # A subclass of the task may build its policy itself.
    config["model"]["init_args"]["policy"] = as_config(task.policy)
    record = {"format_version": FORMAT_VERSION, "task": task.task, "versions": versions()}
    if data is None:
        return record | {"config": config}
    return record | {
        "config": {"seed_everything": data.seed, **config},
        "array_kind": data.setting.array.kind,
        "trained_range": data.trained_range(),
    }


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
    """With the defaults of the arguments that its constructor passes on to its base's."""
    config = as_config(part)
    return config | {"init_args": defaults_of(type(part)) | config.get("init_args", {})}
