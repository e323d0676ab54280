"""The one description of a run, by which resuming, studies and reports tell two runs apart."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pagnn_lightning.checkpoints.arguments import map_arguments
from pagnn_lightning.checkpoints.migrations import (
    upgraded_config,
    without_added_arguments,
)
from pagnn_lightning.configurable import defaults_of
from pagnn_lightning.data.channels.description import chosen_sizes
from pagnn_lightning.tasks.description import OPTIMIZATION, PROBLEM, TRAINING_CONTROLS, seed_in
from pagnn_lightning.tasks.shipped import TRAINING_ARGUMENTS

Section = dict[str, Any]  # Settings by the names of their flags, such as ``data.users``.

# The data module's arguments that only a training uses.
TRAINING_DATA = (
    "batch_size",
    "shares_batch",
    "train_samples",
    "val_samples",
    "train_ranges",
    "seed",
)
_SAMPLE_COUNTS = ("data.test_samples", "trainer.limit_test_batches", "trainer.fast_dev_run")
_ABSENT = object()


@dataclass(frozen=True)
class Identity:
    """All that decides a run's result, with every default filled in.

    Attributes:
        problem: The task, the link and the samples that the run is scored on.
        model: The policy, any weights that it is given, and how it is computed.
        training: Where its weights come from, if they are trained.
    """

    problem: Section
    model: Section
    training: Section

    @classmethod
    def of(cls, config: dict[str, Any]) -> "Identity":
        """As far as a config tells. :func:`identify` adds the files and the revisions."""
        filled = map_arguments(config, lambda kind, given: defaults_of(kind) | given)
        config = without_added_arguments(filled)
        identity = cls({}, {}, {"seed_everything": config.get("seed_everything")})
        for key, value in _settings(config).items():
            if section := _section_of(key, config):
                getattr(identity, section)[key] = value
        return identity

    @classmethod
    def of_stored(cls, config: dict[str, Any]) -> "Identity":
        """The identity of a config that an earlier release may have written."""
        return cls.of(upgraded_config(config))

    def settled(self, params: Mapping[str, Any]) -> "Identity":
        """A copy with the sizes that the data module chose, which a run's ``params`` hold.

        A config that states such a default then has the same identity as one that leaves it out.
        """
        chosen = {
            f"data.{name}": _number_or_text(value)
            for name, value in chosen_sizes(params).items()
            if not isinstance(self.problem.get(f"data.{name}"), list)
        }
        return replace(self, problem=self.problem | chosen)

    @property
    def fingerprint(self) -> str:
        return digest([self.problem, self.model, self.training])

    @property
    def scoring_fingerprint(self) -> str:
        """What a training shares with a later test of its weights, which has no callbacks."""
        apart = ("trainer.callbacks", "trainer.plugins", "trainer.code")
        return digest([self.problem, {k: v for k, v in self.model.items() if k not in apart}])

    @property
    def inputs(self) -> Section:
        """The part of the problem that decides what a policy is given in each sample."""
        others = (*_SAMPLE_COUNTS, *(f"model.{name}" for name in PROBLEM))
        return {key: value for key, value in self.problem.items() if not key.startswith(others)}

    def differences(self, other: "Identity") -> list[str]:
        """The keys in which the two differ."""
        return differing_keys(
            self.problem | self.model | self.training, other.problem | other.model | other.training
        )


def differing_keys(ours: Section, theirs: Section) -> list[str]:
    return [key for key in ours | theirs if ours.get(key, _ABSENT) != theirs.get(key, _ABSENT)]


def digest(content: Any) -> str:
    """A short hash to which 10 and 10.0 are the same. It starts with a letter, for spreadsheets."""
    numbers_alike = json.loads(json.dumps(content), parse_int=float)
    text = json.dumps(numbers_alike, sort_keys=True)
    return "f" + hashlib.sha256(text.encode()).hexdigest()[:15]


def is_shipped_class(path: str) -> bool:
    return path.startswith("pagnn_lightning.")


def _settings(config: dict[str, Any]) -> Section:
    """A config by the names of its flags. One from a plain trainer has no ``trainer``."""
    settings: Section = {}
    for key in ("model", "data", *OPTIMIZATION):
        settings |= _flattened(key, config.get(key))
    settings["data.seed"] = seed_in(config)
    for name, value in config.get("trainer", {}).items():
        settings[f"trainer.{name}"] = value
    if "trainer" in config:
        settings["trainer.precision"] = config["trainer"].get("precision") or "32-true"
        # Without checkpoints, the last weights are tested in place of the best.
        keeps_the_best = config["trainer"].get("enable_checkpointing") is not False
        settings["trainer.enable_checkpointing"] = keeps_the_best
    return settings


def _flattened(key: str, value: Any) -> Section:
    if not isinstance(value, dict):
        return {key: value}
    settings: Section = {}
    if path := value.get("class_path"):
        # A shipped class goes by its name alone, so that moving it changes no fingerprint.
        settings[key] = path.rpartition(".")[2] if is_shipped_class(path) else path
        value = value.get("init_args", {}) | value.get("dict_kwargs", {})
    for name, part in value.items():
        settings |= _flattened(f"{key}.{name}", part)
    return settings


def _section_of(key: str, config: dict[str, Any]) -> str | None:
    """The section that a setting belongs to, or None if it can't change a result."""
    owner, _, rest = key.partition(".")  # Such as "model" and "policy.width".
    name = rest.partition(".")[0]
    if owner in OPTIMIZATION:
        return "training"
    if owner == "trainer":
        if key in _SAMPLE_COUNTS:
            return "problem"
        if name in ("precision", "callbacks", "plugins"):
            return "model"
        return "training" if name in (*TRAINING_CONTROLS, "enable_checkpointing") else None
    if key == "data.num_workers":
        return None
    if owner == "model" and name == "policy":
        return "model"
    only_for_training = TRAINING_DATA if owner == "data" else TRAINING_ARGUMENTS
    if name not in only_for_training:
        return "problem"
    # A user's subclass may use such an argument outside training too.
    return "training" if is_shipped_class(config[owner]["class_path"]) else "model"


def _number_or_text(value: Any) -> float | str:
    """MLflow keeps parameters as text. A measured one may differ in its last digits."""
    try:
        return float(f"{float(value):.6g}")
    except ValueError:
        return str(value)
