"""What a run says about itself: its name, parameters and versions."""

import platform
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from pagnn_lightning import __version__
from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.setting import Split
from pagnn_lightning.tasks.base import Task


def versions() -> dict[str, str]:
    """The software that a result depends on."""
    libraries = ("torch", "lightning", "torchmetrics", "mlflow", "numpy", "scipy")
    own = {"pagnn-lightning": __version__, "python": platform.python_version()}
    return own | {library: version(library) for library in libraries}


def run_name(task: Task, data: ChannelData) -> str:
    """Such as ``pagnn N=16 K=8 seed=0``."""
    name = f"{task.policy.method} N={data.setting.array.antennas} K={data.setting.users}"
    return f"{name} seed={data.seed}" if task.policy.is_trainable else name


def run_params(
    task: Task, data: ChannelData, config: dict[str, Any], with_training: bool
) -> dict[str, Any]:
    """Flat parameters. Those worth comparing on have short names, the rest a prefix."""
    setting, model = data.setting, config["model"]["init_args"]
    source = config["data"]["init_args"]["source"]
    params: dict[str, Any] = {
        "task": task.task,
        "method": task.policy.method,
        "parameters": sum(parameter.numel() for parameter in task.policy.parameters()),
        "antennas": setting.array.antennas,
        "source": type(data.source).__name__,
        **vars(setting),
        "test_samples": data.samples(Split.TEST),
        **dict(flatten(source.get("init_args", {}), "source.")),
        **dict(flatten(model["policy"].get("init_args", {}), "policy.")),
    }
    if not setting.downlink_subframe:
        del params["downlink_snr_db"], params["downlink_subframe"]
    if with_training:
        params |= {key: value for key, value in model.items() if key != "policy"}
        params |= {
            "train_samples": data.train_samples or "stream",
            "batch_size": data.batch_size,
            "seed": data.seed,
            **dict(flatten(data.train_ranges.given() if data.train_ranges else {}, "range.")),
        }
    return params


def flatten(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested settings as dotted keys."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
