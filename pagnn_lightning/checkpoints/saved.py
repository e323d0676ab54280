"""Checkpoints and weight files. Reading one never runs code."""

import json
import pickle
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import safe_open
from torch import Tensor, nn

from pagnn_lightning.atomic import replacing
from pagnn_lightning.checkpoints.numpy_numbers import load_safely
from pagnn_lightning.configurable import import_class
from pagnn_lightning.errors import InputError, checked_path
from pagnn_lightning.policies.training import Provenance
from pagnn_lightning.policies.traits import set_provenance, weights_to_load

FORMAT_VERSION = 1
# The version of a record that holds a precoder's objective and constraint. It is higher so that an
# earlier release refuses the file, and does not ignore the constraint.
PROBLEM_FORMAT_VERSION = 2
LATEST_VERSION = PROBLEM_FORMAT_VERSION
RECORD_KEY = "pagnn"
WEIGHTS_SUFFIX = ".safetensors"
REGISTRY = "models:/"
_FETCH = "pagnn_lightning.runs.record.registry.fetch"  # By name, as nothing else here needs MLflow.


class DamagedError(InputError):
    """The file is no whole checkpoint."""


@dataclass(frozen=True)
class Saved:
    """A trained policy as it is on disk.

    Attributes:
        path: The file.
        record: Plain data: ``format_version``, ``task``, ``config``, ``step``, ``array_kind``,
            ``trained_range`` and ``versions``; and from the CLI, ``command`` and ``run_id``.
            A precoder's ``problem`` is there unless it is the paper's.
        weights: The policy's state dict.
        training: Lightning's own entries of a checkpoint, such as ``loops`` and ``callbacks``.
    """

    path: Path
    record: dict[str, Any]
    weights: dict[str, Tensor]
    training: dict[str, Any] = field(default_factory=dict)

    @property
    def config(self) -> dict[str, Any]:
        return self.record["config"]

    @property
    def policy_config(self) -> dict[str, Any]:
        return self.config["model"]["init_args"]["policy"]

    @property
    def is_weights(self) -> bool:
        """Whether it is a weight file, which has no training state."""
        return self.path.suffix == WEIGHTS_SUFFIX

    def for_task(self, task: str | None) -> "Saved":
        """Itself, unless it is for another task."""
        if task not in (None, self.record["task"]):
            raise InputError(f"{self.path} was trained for {self.record['task']}, not for {task}.")
        return self

    def load_into(self, policy: nn.Module) -> None:
        """Give a policy these weights, or name the first that doesn't fit."""
        weights = weights_to_load(policy, self.weights)
        wanted = policy.state_dict()
        for name in [*wanted, *weights]:
            have, need = _shape(weights.get(name)), _shape(wanted.get(name))
            if have != need:
                raise InputError(
                    f"{self.path} does not fit {type(policy).__name__} as configured: {name} is "
                    f"{have} in the file and {need} in the model. Drop the flags that change it."
                )
        policy.load_state_dict(weights)
        set_provenance(policy, Provenance(self.record, self.path))

    def export(self, path: Path, half: bool = False) -> None:
        """Write the weights and their record, without the optimiser, as safetensors."""
        weights = {name: tensor.contiguous() for name, tensor in self.weights.items()}
        if half:
            weights = {name: _halved(tensor) for name, tensor in weights.items()}
        with replacing(path) as draft:
            draft.write_bytes(
                safetensors.torch.save(weights, {RECORD_KEY: json.dumps(self.record)})
            )


def located(location: str | Path) -> Path:
    """The path of a file, which for ``models:/...`` is first fetched from MLflow's registry."""
    if "://" in str(location):
        raise InputError(f"{location} is a URL; download the checkpoint and give its path.")
    if str(location).startswith(REGISTRY):
        return import_class(_FETCH)(str(location))
    return checked_path(location)


def read_saved(location: str | Path, task: str | None = None) -> Saved:
    """Read a ``.ckpt`` or a ``.safetensors`` file that this package wrote, for that task if any."""
    path = located(location)
    if not path.is_file():
        problem = "is a folder; name a .ckpt file in it" if path.is_dir() else "does not exist"
        raise InputError(f"The checkpoint {path} {problem}.")
    read = _read_weights if path.suffix == WEIGHTS_SUFFIX else _read_checkpoint
    try:
        saved = read(path)
    except PermissionError as error:
        raise InputError(f"The checkpoint {path} can't be read: permission denied.") from error
    except Exception as error:  # A damaged archive or pickle can raise nearly anything.
        if isinstance(error, pickle.UnpicklingError) and "Unsupported global" in str(error):
            raise InputError(
                f"The checkpoint {path} holds Python objects that could run code, so it is not "
                "loaded."
            ) from error
        raise DamagedError(
            f"The checkpoint {path} is truncated, damaged or not a checkpoint; copy it again."
        ) from error
    _check_record(saved)
    return saved.for_task(task)


def _read_checkpoint(path: Path) -> Saved:
    with warnings.catch_warnings(action="ignore"):
        checkpoint = load_safely(path)
    if not isinstance(checkpoint, dict):  # It is then refused, for having no record.
        checkpoint = {}
    record = checkpoint.pop(RECORD_KEY, {})
    state = checkpoint.pop("state_dict", {})
    weights = {name.removeprefix("policy."): tensor for name, tensor in state.items()}
    return Saved(path, record, weights, training={"callbacks": {}} | checkpoint)


def _read_weights(path: Path) -> Saved:
    with safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
    record = json.loads(metadata.get(RECORD_KEY, "null"))
    return Saved(path, record, safetensors.torch.load_file(path))


def _check_record(saved: Saved) -> None:
    try:
        if saved.record["format_version"] > LATEST_VERSION:
            raise InputError(
                f"{saved.path} has format version {saved.record['format_version']}, and this "
                f"release reads up to {LATEST_VERSION}; upgrade pagnn-lightning."
            )
        # Looking up what every reader needs raises if it is missing.
        _ = saved.policy_config["class_path"], saved.config["data"], saved.record["task"]
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{saved.path} was not written by `pagnn fit` or by one of its tasks: it has no config."
        ) from error


def _halved(weights: Tensor) -> Tensor:
    """A matrix in float16, unless it would overflow.

    Vectors keep their type: they take little room, and some are variances that would underflow.
    """
    is_matrix = weights.is_floating_point() and weights.ndim > 1
    return weights.half() if is_matrix and weights.half().isfinite().all() else weights


def _shape(tensor: Tensor | None) -> list[int] | str:
    return "missing" if tensor is None else list(tensor.shape)
