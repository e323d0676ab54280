"""The trained weights that come with the package."""

from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from pagnn_lightning.checkpoints.saved import WEIGHTS_SUFFIX, Saved, read_saved
from pagnn_lightning.configurable import class_path
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.adaptive.spectral import SpectralPrecoder
from pagnn_lightning.policies.robust import RobustPrecoder
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, UnknownArray

WEIGHTS = Path(__file__).parents[1] / "weights"
SHIPPED = ("adaptive", "adaptive-small", "pagnn", "pagnn-complex", "spectral", "spectral-small")
POLICIES = "pagnn_lightning.policies"


def find_weights(
    model: str | Path,
    task: str | None,
    array: AntennaArray,
    wideband: bool = False,
    predicts: bool = False,
) -> Saved:
    """Read a checkpoint, a weight file, or the shipped weights of that name for this link.

    For a prediction, an adaptive precoder's weights serve as the predictor within it.
    """
    if model not in SHIPPED:
        saved = read_saved(model)
        # A spectral precoder's predictor also estimates, as it has no estimator beside it.
        is_spectral = _robust_precoder_in(saved) is SpectralPrecoder
        if predicts or (is_spectral and task == "estimation"):
            saved = _as_predictor(saved)
        return saved.for_task(task)
    if str(model).startswith("spectral"):  # One file serves every link.
        saved = read_saved(WEIGHTS / f"precoding-{model}-wideband{WEIGHTS_SUFFIX}")
        return _as_predictor(saved) if task == "estimation" else saved
    if predicts and str(model).startswith("adaptive"):
        return _as_predictor(find_weights(model, "precoding", array, wideband))
    path = WEIGHTS / f"{task}-{model}-wideband{WEIGHTS_SUFFIX}"
    if not (wideband and path.is_file()):
        path = WEIGHTS / f"{task}-{model}-{array.kind}{WEIGHTS_SUFFIX}"
    if not path.is_file():
        if isinstance(array, UnknownArray):
            others = "sample-lmmse" if task == "estimation" else "wmmse"
            raise InputError(
                f"No shipped {model} weights serve an unknown array here; use adaptive with "
                f"subcarriers, or {others}."
            )
        config = str(model).removesuffix("-small")
        if config == "adaptive" and not isinstance(array.panel, UniformArray):
            config = "pagnn-complex"
        raise InputError(
            f"No shipped {model} weights serve the array {array}; train a model with: "
            f"{training_command(str(task), config, array)}"
        )
    return read_saved(path)


def files_of(model: str, task: str) -> list[Path]:
    """Each file that the receiver may load for that name, on any link."""
    names = [model, "spectral"] if model == "adaptive" else [model]
    tasks = {task, "precoding"}  # A precoder's weights also serve to predict.
    wanted = {f"{each}-{name}" for each in tasks for name in names}
    # A file's name is TASK-MODEL-LINK.
    return [path for path in sorted(WEIGHTS.iterdir()) if path.stem.rpartition("-")[0] in wanted]


def _robust_precoder_in(saved: Saved) -> type[RobustPrecoder] | None:
    """The class of a stored policy, if it is a shipped robust precoder. Nothing is imported."""
    for kind in RobustPrecoder.__subclasses__():
        is_shipped = kind.__module__.startswith(POLICIES)
        paths = (class_path(kind), f"{kind.__module__}.{kind.__name__}")
        if is_shipped and saved.policy_config["class_path"] in paths:
            return kind
    return None


def _as_predictor(saved: Saved) -> Saved:
    """The predictor within a robust precoder, which has all its weights. Else ``saved``."""
    precoder = _robust_precoder_in(saved)
    if precoder is None:
        return saved
    policy = {
        "class_path": class_path(precoder.predictor_class),
        "init_args": _without(saved.policy_config.get("init_args", {}), "iterations"),
    }
    model = {"class_path": "pagnn_lightning.tasks.EstimationTask", "init_args": {"policy": policy}}
    trained_range = saved.record.get("trained_range", {})
    record = _without(saved.record, "problem") | {
        "task": "estimation",
        "config": saved.config | {"model": model},
        "trained_range": _without(trained_range, "users", "downlink_snr_db"),
    }
    return replace(saved, record=record)


def _without(values: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key not in keys}


def variant_with(saved: Saved, arguments: dict[str, Any]) -> Saved:
    """The shipped version of a model with this width and these directions. Else ``saved``."""
    shape = {key: arguments[key] for key in ("width", "directions") if key in arguments}
    name, _, ending = saved.path.name.rpartition("-")  # The ending is such as ula.safetensors.
    others = sorted(WEIGHTS.glob(f"{name}-*-{ending}")) if saved.path.parent == WEIGHTS else []
    for variant in chain([saved], map(read_saved, others)):
        is_alike = variant.policy_config["class_path"] == saved.policy_config["class_path"]
        if is_alike and shape.items() <= variant.policy_config["init_args"].items():
            return variant
    return saved


def training_command(task: str, config: str, array: AntennaArray, **sizes: int) -> str:
    """The command that trains a shipped config for an array and other data settings."""
    words = [f"pagnn fit --config {task}/{config} --data.antennas {array.antennas}"]
    if isinstance(array.panel, UniformArray):
        words.append(f"--data.array {array}")
    else:
        words.append("--data.array '[[x, y, z], ...]'")
        if config == "pagnn":
            words.append("--model.policy.domain spatial")
    words += [f"--data.{name} {size}" for name, size in sizes.items()]
    return " ".join(words)
