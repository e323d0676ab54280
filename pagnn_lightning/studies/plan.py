"""From a study to the ``pagnn`` commands that it takes, each of them once."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.definition import Method, Study, as_text


@dataclass(frozen=True)
class Preview:
    """What a command's arguments amount to, found without running it.

    Attributes:
        trains: Whether it has a policy to train.
        training: Every setting that decides the weights.
        scoring: Every setting that decides the score of given weights.
        params: The parameters that its run has in MLflow.
    """

    trains: bool
    training: dict[str, Any]
    scoring: dict[str, Any]
    params: dict[str, Any]

    def fingerprint(self, training: str | None = None) -> str:
        """That of its own job, or of testing another job's checkpoint at its settings."""
        return digest([training or self.training, self.scoring])


@dataclass(frozen=True)
class Job:
    """One command. Jobs with the same fingerprint have the same result, in whichever study.

    Attributes:
        fingerprint: A digest of the settings that decide its result.
        command: ``fit``, which also tests, or ``test``.
        arguments: The command's settings.
        training: The job whose best checkpoint it tests, if any.
    """

    fingerprint: str
    command: str
    arguments: tuple[str, ...]
    training: "Job | None" = None

    def folder(self, root: Path) -> Path:
        return root / "jobs" / self.fingerprint


@dataclass(frozen=True)
class Point:
    """One nested run: a method at a swept value, with a seed if it is trained."""

    curve: str
    value: str
    seed: int | None
    job: Job
    params: dict[str, Any]

    @property
    def key(self) -> str:
        """What tells it from the study's other points."""
        return json.dumps([self.curve, self.value, self.seed])


def digest(content: Any) -> str:
    """A short hash to which 10 and 10.0 are the same. It starts with a letter, for spreadsheets."""
    numbers_alike = json.loads(json.dumps(content), parse_int=float)
    text = json.dumps(numbers_alike, sort_keys=True)
    return "f" + hashlib.sha256(text.encode()).hexdigest()[:15]


def as_flags(settings: dict[str, Any]) -> list[str]:
    return [f"--{flag}={as_text(value)}" for flag, value in settings.items()]


def plan_points(
    study: Study,
    base: Callable[[Method], list[str]],
    flags: list[str],
    preview: Callable[[tuple[str, ...], bool], Preview],
) -> list[Point]:
    """Every point of the study. A mistake in any of them is met here, before one has run.

    Args:
        study: The study.
        base: A method's config at the chosen budget, as arguments.
        flags: The user's flags, which outrank the study's settings.
        preview: Parses arguments, for training if the second argument allows it.
    """
    if study.flag and any(flag.partition("=")[0] == f"--{study.flag}" for flag in flags):
        raise InputError(f"--{study.flag} is swept, so it can't also be given as a flag.")
    points: list[Point] = []
    for method in study.methods:
        arguments = [*base(method), *as_flags(study.settings | method.settings), *flags]
        arguments += [f"--weights={method.weights}"] if method.weights else []
        try:
            points += _points_of(study, method, arguments, preview)
        except InputError as error:
            raise InputError(f"{method.label}: {error}") from error
    return points


def _points_of(
    study: Study,
    method: Method,
    arguments: list[str],
    preview: Callable[[tuple[str, ...], bool], Preview],
) -> Iterator[Point]:
    def job_at(value: Any, seed: int) -> tuple[Job, Preview]:
        swept = as_flags({study.flag: value}) if study.sweep else []
        whole = (*arguments, *swept, f"--seed_everything={seed}")
        seen = preview(whole, not method.weights)
        return Job(seen.fingerprint(), "fit" if seen.trains else "test", whole), seen

    for value, seed in product(study.values, study.seeds):
        job, seen = job_at(value, seed)
        if not seen.trains and seed != study.seeds[0]:
            continue
        params = seen.params
        if method.train_at is not None:
            if not seen.trains:
                raise InputError("It has nothing to train, so it takes no train_at.")
            training, trained = job_at(method.train_at, seed)
            if seen.scoring["policy"] != trained.scoring["policy"]:
                raise InputError(f"Its weights are tied to {study.flag}, so it takes no train_at.")
            if job.fingerprint != training.fingerprint:
                job = Job(seen.fingerprint(training.fingerprint), "test", job.arguments, training)
            params = params | {"trained_at": as_text(method.train_at)}
        text = as_text(value) if study.sweep else ""
        yield Point(method.label, text, seed if seen.trains else None, job, params)


def chains(jobs: Iterable[Job], has_checkpoint: Callable[[Job], bool]) -> list[list[Job]]:
    """Group jobs into the work of one process each.

    A training is followed by the tests that need it. A config's other tests share a process too,
    since starting one takes longer than most of them.
    """
    groups: dict[str, dict[str, Job]] = {}
    for job in jobs:
        training = job if job.command == "fit" else job.training
        group = groups.setdefault(training.fingerprint if training else job.arguments[0], {})
        if job.training and not has_checkpoint(job.training):
            group.setdefault(job.training.fingerprint, job.training)
        group[job.fingerprint] = job
    return [sorted(group.values(), key=lambda job: job.command) for group in groups.values()]
