"""What a study file says."""

import difflib
import json
import re
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.quantities import METRICS, SCORING, Scoring

TASKS = ("estimation", "precoding")
MAX_ENTRIES, MAX_NAME = 100, 60  # MLflow's tags hold a study's description, and have a limit.
_SET_BY_THE_STUDY = ("run", "ckpt_path", "seed_everything", "then_test")


@dataclass(frozen=True)
class Method:
    """One curve of a study.

    Attributes:
        config: A shipped config of the study's task, or a file.
        name: Its name in tables and figures, which also decides its colour.
        weights: Score these weights, as ``--weights`` names them, and train nothing.
        train_at: Train once at this swept value, and test that model at all of them.
        settings: Flags for this method alone.
        paper: Published figures to print beside ours, one for each swept value.
        seeds: Replace the study's, for this method.
    """

    config: str
    name: str
    weights: str | None = None
    train_at: Any = None
    settings: dict[str, Any] = field(default_factory=dict)
    paper: list[float] = field(default_factory=list)
    seeds: list[int] = field(default_factory=list)

    @property
    def label(self) -> str:
        trained = "" if self.train_at is None else f", trained at {as_text(self.train_at)}"
        return self.name + trained


@dataclass(frozen=True)
class Study:
    """Methods × swept values × seeds.

    Attributes:
        name: Names its MLflow experiment and its files.
        task: ``estimation`` or ``precoding``.
        methods: Its curves.
        title: Heads its tables and its figure.
        sweep: One flag with its values, or nothing.
        seeds: Each trained method runs once with each.
        settings: Flags for every run.
        relative_to: The method that a second table gives percentages of.
        targets: Scores for which a further table gives the swept value that reaches them.
        heat_maps: Whether to collect its runs' attention heat maps.
        metric: The test metric that its tables and its figure show. By default, the task's first.
    """

    name: str
    task: str
    methods: list[Method]
    title: str = ""
    sweep: dict[str, list[Any]] = field(default_factory=dict)
    seeds: list[int] = field(default_factory=lambda: [0])
    settings: dict[str, Any] = field(default_factory=dict)
    relative_to: str | None = None
    targets: list[float] = field(default_factory=list)
    heat_maps: bool = False
    metric: str | None = None

    @property
    def scoring(self) -> Scoring:
        return SCORING[self.task].led_by(self.metric)

    @property
    def flag(self) -> str:
        """The swept flag, such as ``data.source.clusters``, or nothing."""
        return next(iter(self.sweep), "")

    @property
    def parameter(self) -> str:
        """What MLflow calls the swept flag, such as ``source.clusters``."""
        short = re.sub(r"^(data|model|trainer)\.", "", self.flag.replace("init_args.", ""))
        return "steps" if short == "max_steps" else short

    @property
    def values(self) -> list[Any]:
        """The swept values. Without a sweep there is one, None."""
        return self.sweep.get(self.flag, [None])

    @property
    def is_numeric(self) -> bool:
        return all(map(_is_number, self.values))

    @property
    def is_logarithmic(self) -> bool:
        """Whether numeric values belong on a logarithmic scale."""
        return not self.flag.endswith("_db") and 0 < 8 * min(self.values) <= max(self.values)


def as_text(value: Any) -> str:
    """A value as a flag takes it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def as_flags(settings: dict[str, Any]) -> list[str]:
    return [f"--{flag}={as_text(value)}" for flag, value in settings.items()]


def parse_study(content: dict[str, Any], name: str) -> Study:
    """Check a study file's content. ``name`` serves unless it gives its own."""
    _check_keys(content, Study, "A study", required=("task", "methods"))
    given = {"name": name} | {key: value for key, value in content.items() if value is not None}
    sweep = _flags(given.get("sweep", {}), "sweep")
    study = Study(
        name=_name(given["name"], "name"),
        task=given["task"],
        methods=[_method(entry) for entry in _entries(given["methods"], "methods")],
        title=str(given.get("title", ""))[:200],
        sweep={flag: _entries(values, flag) for flag, values in sweep.items()},
        seeds=_seeds(given.get("seeds", [0])),
        settings=_flags(given.get("settings", {}), "settings"),
        relative_to=given.get("relative_to"),
        targets=_numbers(given.get("targets", []), "targets"),
        heat_maps=bool(given.get("heat_maps")),
        metric=str(given["metric"]).removeprefix("test/") if "metric" in given else None,
    )
    _check_whole(study)
    return study


def _check_whole(study: Study) -> None:
    labels = [method.label for method in study.methods]
    if study.task not in TASKS:
        raise InputError(f"task must be {' or '.join(TASKS)}, but is {study.task}.")
    known = [name for name, quantity in METRICS.items() if quantity.task == study.task]
    if study.metric not in (None, *known):
        raise InputError(f"metric must be one of {', '.join(known)}, but is {study.metric}.")
    if len(study.sweep) > 1:
        raise InputError(f"A study sweeps one flag, but this has {', '.join(study.sweep)}.")
    _check_distinct(labels, "method", hint="; give one of them a name")
    _check_distinct(study.values, "value")
    if study.relative_to not in (None, *labels):
        raise InputError(f"relative_to is {study.relative_to}, which is not one of the methods.")
    if study.targets and not study.is_numeric:
        raise InputError("targets need a sweep over numbers.")
    for method in study.methods:
        if method.train_at is not None and (method.weights or not study.sweep):
            raise InputError(f"{method.name} has train_at, which needs a sweep and no weights.")
        if method.paper and len(method.paper) != len(study.values):
            raise InputError(f"{method.name} needs one paper figure for each swept value.")


def _method(entry: Any) -> Method:
    given = entry if isinstance(entry, dict) else {"config": entry}
    _check_keys(given, Method, "A method", required=("config",))
    given = {key: value for key, value in given.items() if value is not None}
    config = str(given["config"])
    return Method(
        config=config,
        name=_name(given.get("name", re.sub(r".*[/\\]|\.ya?ml$", "", config)), "A method's name"),
        weights=str(given["weights"]) if "weights" in given else None,
        train_at=given.get("train_at"),
        settings=_flags(given.get("settings", {}), "settings"),
        paper=_numbers(given.get("paper", []), "paper"),
        seeds=_seeds(given["seeds"]) if "seeds" in given else [],
    )


def _check_distinct(entries: list[Any], kind: str, hint: str = "") -> None:
    keys = (float(entry) if _is_number(entry) else as_text(entry) for entry in entries)
    entry, count = Counter(keys).most_common(1)[0]
    if count > 1:
        raise InputError(f"The {kind} {str(entry).removesuffix('.0')} is given twice{hint}.")


def _seeds(given: Any) -> list[int]:
    if not all(type(seed) is int for seed in _entries(given, "seeds")):
        raise InputError(f"seeds must be whole numbers, but are {given}.")
    _check_distinct(given, "seed")
    return given


def _check_keys(given: dict[str, Any], kind: type, subject: str, required: tuple[str, ...]) -> None:
    known = [entry.name for entry in fields(kind)]
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f"did you mean {close[0]}?" if close else f"its keys are {', '.join(known)}."
            raise InputError(f"{subject} has no key {key}; {hint}")
    for key in required:
        if given.get(key) is None:
            raise InputError(f"{subject} needs the key {key}.")


def _flags(given: Any, key: str) -> dict[str, Any]:
    """Dotted flags, from dotted or nested keys. A class with its arguments is one value."""
    if not isinstance(given, dict):
        raise InputError(f"{key} must map flags to values, such as `data.users: 4`.")
    flags: dict[str, Any] = {}
    for name, value in given.items():
        flag = str(name).removeprefix("--")
        if isinstance(value, dict) and "class_path" not in value and "train_ranges" not in flag:
            flags |= _flags({f"{flag}.{inner}": part for inner, part in value.items()}, key)
        elif flag.partition(".")[0] in _SET_BY_THE_STUDY:
            raise InputError(f"{key} can't hold {flag}, which the study sets itself.")
        else:
            flags[flag] = value
    return flags


def _entries(given: Any, key: str) -> list[Any]:
    if not isinstance(given, list) or not 0 < len(given) <= MAX_ENTRIES:
        raise InputError(f"{key} must be a list of 1 to {MAX_ENTRIES} entries, such as [4, 8].")
    return given


def _numbers(given: Any, key: str) -> list[float]:
    if not isinstance(given, list) or not all(map(_is_number, given)):
        raise InputError(f"{key} must be a list of numbers, but is {given}.")
    return given


def _name(given: Any, key: str) -> str:
    name = " ".join(str(given).split())
    if not 0 < len(name) <= MAX_NAME:
        raise InputError(f"{key} must have 1 to {MAX_NAME} characters, but is {name!r}.")
    return name


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)
