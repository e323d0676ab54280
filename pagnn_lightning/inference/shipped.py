"""The trained weights that come with the package."""

from itertools import chain
from pathlib import Path
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.saved import WEIGHTS_SUFFIX, Saved, read_saved
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray, UnknownArray

WEIGHTS = Path(__file__).parents[1] / "weights"
SHIPPED = ("adaptive", "pagnn")


def find_weights(
    model: str | Path, task: str | None, array: AntennaArray, is_wideband: bool = False
) -> Saved:
    """Read a checkpoint, a weight file, or the shipped weights of that name for this link."""
    if model not in SHIPPED:
        return read_saved(model, task)
    path = WEIGHTS / f"{task}-{model}-wideband{WEIGHTS_SUFFIX}"
    if not (is_wideband and path.is_file()):
        path = WEIGHTS / f"{task}-{model}-{array.kind}{WEIGHTS_SUFFIX}"
    if not path.is_file():
        if isinstance(array, UnknownArray):
            others = (
                "adaptive with subcarriers, or sample-lmmse" if task == "estimation" else "wmmse"
            )
            raise InputError(
                f"No shipped {model} weights serve an unknown array here; use {others}."
            )
        config = model if isinstance(array.panel, UniformArray) else "pagnn"
        raise InputError(
            f"No shipped {model} weights serve the array {array}; train a model with: "
            f"{training_command(str(task), str(config), array)}"
        )
    return read_saved(path)


def variant_with(saved: Saved, arguments: dict[str, Any]) -> Saved:
    """The shipped version of a model with this width and these directions. Else ``saved``."""
    shape = {key: arguments[key] for key in ("width", "directions") if key in arguments}
    name, _, array = saved.path.name.rpartition("-")
    others = sorted(WEIGHTS.glob(f"{name}-*-{array}")) if saved.path.parent == WEIGHTS else []
    for variant in chain([saved], map(read_saved, others)):
        if shape.items() <= variant.policy_config["init_args"].items():
            return variant
    return saved


def training_command(task: str, config: str, array: AntennaArray, **sizes: int) -> str:
    """The command that trains a shipped config for an array and other data settings."""
    words = [f"pagnn fit --config {task}/{config} --data.antennas {array.antennas}"]
    if isinstance(array.panel, UniformArray):
        words.append(f"--data.array {array}")
    else:
        words.append("--data.array '[[x, y, z], ...]' --model.policy.domain spatial")
    return " ".join([*words, *(f"--data.{name} {size}" for name, size in sizes.items())])
