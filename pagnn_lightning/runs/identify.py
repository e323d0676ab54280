"""Completing a run's identity with what its config does not tell: files, code and revisions.

Here *own* means the user's, as opposed to this package's or an installed library's.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from pagnn_lightning.configurable import flatten, import_class
from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.split import Split
from pagnn_lightning.policies.traits import loaded_parts
from pagnn_lightning.runs.identity import Identity, Section, digest
from pagnn_lightning.runs.own_code import helper_modules, own_modules
from pagnn_lightning.tasks import Task
from pagnn_lightning.tasks.description import OPTIMIZATION, run_params
from pagnn_lightning.tasks.muon import muon_revision

# The hooks by which a user's task can change what its policy is given in a test.
_INPUT_HOOKS = (
    "observe",
    "forward",
    "validation_step",
    "test_step",
    "on_test_batch_start",
    "on_before_batch_transfer",
    "transfer_batch_to_device",
    "on_after_batch_transfer",
)


def identify(config: dict[str, Any], task: Task, data: SampledData) -> Identity:
    """The identity of a run, but for where its weights come from. The functions below add that."""
    params = run_params(task, data, config)
    identity = Identity.of(config).settled(params)
    task_config = config["model"] | {"init_args": dict(config["model"]["init_args"])}
    policy_config = task_config["init_args"].pop("policy", {})

    description = data.describe()
    averages = [q.average for q in task.declared().values() if not q.obstacle(params)]
    problem = {
        **{f"data.{name}": digest(value) for name, value in description.identity().items()},
        "data.files": [_size_and_date(path) for path in data_files(config)],
        "data.code": _own_hashes(config["data"]),
        "data.revision": _revision(description.parts()),
        "model.code": _own_hashes(task_config),
        "model.revision": _revision([*task.parts(), *averages]),
    }
    loaded = loaded_parts(task.policy)
    classes = [part for part in loaded if not isinstance(part, Path)]
    policy_parts = [*task.policy.modules(), *classes]
    revisions = description.policy_revisions()
    model = {
        "model.policy.code": _own_hashes(policy_config),
        "model.policy.files": [file_hash(part) for part in loaded if isinstance(part, Path)],
        "model.policy.revision": sum(_revision(policy_parts, name) for name in revisions),
        "trainer.code": _own_hashes(own_trainer_parts(config), with_inputs=False),
    }
    training: Section = {"optimizer.code": _own_hashes([config.get(key) for key in OPTIMIZATION])}
    revision = _revision(task.policy.modules(), "training_revision")
    if task.optimizer_name == "muon":
        revision += muon_revision(task.policy)
    if revision:
        training["training.revision"] = revision
    return Identity(
        identity.problem | problem, identity.model | model, identity.training | training
    )


def trained(identity: Identity, starting_weights: str | None, ranks: int = 1) -> Identity:
    """The identity of a run that trains, from scratch or from the weights with that hash."""
    start = {"weights": starting_weights, "ranks": ranks}
    return replace(identity, training=identity.training | start)


def scoring_weights(identity: Identity, weights: str | None) -> Identity:
    """The identity of a run that only scores the weights with that hash, or a method with none."""
    return replace(identity, model=identity.model | {"weights": weights}, training={})


def scoring_best_of(identity: Identity, training: str) -> Identity:
    """The identity of a run that only scores the best checkpoint of a run, by its fingerprint."""
    return replace(identity, training={"best_of": training})


def on_validation_set(identity: Identity, config: dict[str, Any], data: SampledData) -> Identity:
    """The identity of a run that scores on the validation set, as ``pagnn validate`` does."""
    samples = [data.set_sizes[Split.VAL], config["trainer"]["limit_val_batches"]]
    return replace(identity, problem=identity.problem | {"validation_set": samples})


def inputs_of(identity: Identity, task: Task) -> Section:
    """What decides a policy's inputs. A task counts only if it has its own way to give them."""
    modules = (getattr(type(task), hook).__module__ for hook in _INPUT_HOOKS)
    if all(module.startswith(("pagnn_lightning.", "lightning.")) for module in modules):
        return {key: value for key, value in identity.inputs.items() if key.startswith("data")}
    return identity.inputs


def files_behind(config: dict[str, Any], task: Task) -> list[Path]:
    """The files whose change changes the identity."""
    parts = [config["model"], config["data"], *(config.get(key) for key in OPTIMIZATION)]
    files = own_files(parts) | own_files(own_trainer_parts(config), with_inputs=False)
    loaded = (part for part in loaded_parts(task.policy) if isinstance(part, Path))
    return [*files.values(), *data_files(config), *loaded]


def file_keys(data_class: str) -> list[str]:
    """The keys of a config that name the files of that class's samples."""
    names = getattr(import_class(data_class), "file_arguments", ())
    return [f"data.{name}".replace(".", ".init_args.") for name in names]


def data_files(config: dict[str, Any]) -> list[Path]:
    """The files of its samples. They can be huge, so they count by their size and date."""
    keys = file_keys(config["data"]["class_path"])
    return [
        Path(value).expanduser()
        for key, value in flatten({"data": config["data"]})
        if key in keys and isinstance(value, str) and _is_file_or_folder(value)
    ]


def own_files(config: Any, with_inputs: bool = True) -> dict[str, Path]:
    """The modules of the user's classes, all that they import, and the files given to them."""
    modules = own_modules(config)
    inputs = dict(_named_files(config, modules)) if with_inputs else {}
    return modules | helper_modules(modules) | inputs


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _own_hashes(config: Any, with_inputs: bool = True) -> dict[str, str]:
    return {name: file_hash(path) for name, path in own_files(config, with_inputs).items()}


def _size_and_date(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, int(status.st_mtime)]


def _revision(parts: Iterable[Any], name: str = "revision") -> int:
    """The sum of the attribute ``name`` over the package's classes that these objects derive from.

    A class raises its revision when its results change, and the sum then rises too.
    """
    classes = {part if isinstance(part, type) else type(part) for part in parts}
    bases = {base for each in classes for base in each.__mro__}
    shipped = [base for base in bases if base.__module__.startswith("pagnn_lightning.")]
    return sum(vars(base).get(name, 0) for base in shipped)


def own_trainer_parts(config: dict[str, Any]) -> list[Any]:
    """The trainer's settings that can name a user's class. Lightning's own are no part of that."""
    parts = []
    for key in ("callbacks", "plugins", "strategy"):
        given = config["trainer"][key]
        for each in given if isinstance(given, list) else [given]:
            if isinstance(each, dict):
                is_lightnings = each["class_path"].startswith("lightning.")
                parts.append(each.get("init_args", {}) if is_lightnings else each)
    return parts


def _named_files(
    config: Any, modules: dict[str, Path], is_own: bool = False, skipped: tuple[str, ...] = ()
) -> Iterator[tuple[str, Path]]:
    """The files among the arguments of the user's classes, but for the files of samples.

    Args:
        config: A config, or a part of one.
        modules: The user's classes, by their paths.
        is_own: Whether the part is an argument of one of those.
        skipped: The arguments within the part that name files of samples, such as ``source.path``.
    """
    if isinstance(config, str):
        if is_own and os.path.isfile(path := os.path.expanduser(config)):  # noqa: PTH111, PTH113
            yield f"file {config}", Path(path)
    elif isinstance(config, list):
        for part in config:
            yield from _named_files(part, modules, is_own)
    elif isinstance(config, dict):
        if "class_path" in config:
            is_own = config["class_path"] in modules
            skipped += getattr(import_class(config["class_path"]), "file_arguments", ())
        for key, part in config.items():
            if key == "init_args":
                yield from _named_files(part, modules, is_own, skipped)
            elif key not in skipped:
                paths = (name.partition(".") for name in skipped)
                within = tuple(rest for first, _, rest in paths if first == key)
                yield from _named_files(part, modules, is_own, within)


def _is_file_or_folder(text: str) -> bool:
    """Unlike ``Path.exists``, it takes any text."""
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111
