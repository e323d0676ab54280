"""The trained weights that come with the package."""

from pathlib import Path

from pagnn_lightning.errors import InputError
from pagnn_lightning.inference.saved import WEIGHTS_SUFFIX, Saved, read_saved
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray

WEIGHTS = Path(__file__).parents[1] / "weights"
SHIPPED = ("adaptive", "pagnn")


def find_weights(model: str | Path, task: str, array: AntennaArray) -> Saved:
    """Read a checkpoint, a weight file, or the shipped weights of that name for this array."""
    if model in SHIPPED:
        path = WEIGHTS / f"{task}-{model}-{array.kind}{WEIGHTS_SUFFIX}"
        if not path.is_file():
            config = model if isinstance(array, UniformArray) else "pagnn"
            raise InputError(
                f"No shipped {model} weights serve the array {array}; train a model with: "
                f"{training_command(task, str(config), array)}"
            )
        return read_saved(path)
    saved = read_saved(model)
    if saved.record["task"] != task:
        raise InputError(f"{saved.path} was trained for {saved.record['task']}, not for {task}.")
    return saved


def at_width(saved: Saved, width: int | None) -> Saved:
    """The same shipped model at that width, where the package has it. Otherwise ``saved``."""
    name, _, array = saved.path.name.rpartition("-")
    path = WEIGHTS / f"{name}-width{width}-{array}"
    return read_saved(path) if saved.path.parent == WEIGHTS and path.is_file() else saved


def training_command(task: str, config: str, array: AntennaArray, **sizes: int) -> str:
    """The command that trains a shipped config for an array and other data settings."""
    words = [f"pagnn fit --config {task}/{config} --data.antennas {array.antennas}"]
    if isinstance(array, UniformArray):
        words.append(f"--data.array {array}")
    else:
        words.append("--data.array '[[x, y, z], ...]' --model.policy.domain spatial")
    return " ".join([*words, *(f"--data.{name} {size}" for name, size in sizes.items())])
