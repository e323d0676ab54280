"""From a study to its rows, and to the jobs that fill them in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identity import TRAINING_DATA, differing_keys, digest
from pagnn_lightning.studies.definition.flags import (
    Flags,
    are_flags,
    as_flags,
    as_text,
    as_words,
    parameter_of,
)
from pagnn_lightning.studies.definition.study import Method, Study
from pagnn_lightning.studies.jobs import Job, Order
from pagnn_lightning.studies.planning.budgets import config_arguments
from pagnn_lightning.studies.reports.results import Row
from pagnn_lightning.tasks.description import RANKED_BY
from pagnn_lightning.tasks.quantity import Quantity

DIRECTIONS = "policy.directions"


@dataclass(frozen=True)
class Plan:
    """A study with the metrics that its tasks declare, its rows, and its jobs by fingerprint."""

    study: Study
    budget: str
    rows: list[Row]
    jobs: dict[str, Job]


def plan(
    study: Study, budget: str, flags: list[str], find: Callable[[Order], Job], beside: Path
) -> Plan:
    """Any mistake is met here, before a job has run.

    Args:
        study: The study.
        budget: The name of a shipped budget.
        flags: The user's flags, which outrank the study's settings.
        find: Tells what an order amounts to.
        beside: The folder of the study's file.
    """
    varied = [*study.sweep, *(flag for method in study.methods for flag in method.search)]
    for name in (flag.partition("=")[0] for flag in flags):
        if name.removeprefix("--") in varied:
            raise InputError(f"{name} is swept or searched, so it can't also be given as a flag.")
    # With the flags, so that a quick try is never taken for the real thing, nor replaces it.
    named = budget + f" with {' '.join(flags)}" * bool(flags)
    rows: list[Row] = []
    jobs: dict[str, Job] = {}
    for method in study.methods:
        arguments = config_arguments(method, study.task, budget, beside)
        arguments += [*as_flags(study.settings | method.settings), *flags]
        arguments += [f"--weights={method.weights}"] if method.weights else []
        seeds = method.seeds or study.seeds
        for value, seed in product(study.values, seeds):
            try:
                *_, job = needed = _Point(study, method, arguments, value, seed, find).jobs()
            except InputError as error:
                raise InputError(f"{method.label}: {error}") from error
            is_trained = any(step.command == "fit" for step in needed)
            if is_trained or seed == seeds[0]:
                for step in needed:  # A training that is tested also serves as a trial.
                    if step.fingerprint not in jobs or jobs[step.fingerprint].is_trial:
                        jobs[step.fingerprint] = step
                rows.append(_row(study, method, value, seed if is_trained else None, job, named))
    first, *others = (jobs[row.fingerprint].quantities for row in rows)
    shared = {name: Quantity(**first[name]) for name in first if all(name in o for o in others)}
    problems = {row.params.get(RANKED_BY) for row in rows}
    if len(problems) > 1 and not study.metric:
        raise InputError(
            "Its runs have different objectives, so give the metric to compare them by."
        )
    metric = study.metric or problems.pop()
    rows = _with_other_inputs(study, rows, jobs)
    return Plan(replace(study, quantities=shared, metric=metric), named, rows, jobs)


def _with_other_inputs(study: Study, rows: list[Row], jobs: dict[str, Job]) -> list[Row]:
    """Mark the rows that are given other inputs than the reference, if the study allows any."""
    references = {row.value: row for row in rows if row.curve == study.relative_to}
    marked = []
    for row in rows:
        reference = references.get(row.value, row)
        keys = differing_keys(jobs[row.fingerprint].given, jobs[reference.fingerprint].given)
        if keys and not study.allow_other_inputs:
            setting = "task" if keys[0] == "model" else keys[0]
            raise InputError(
                f"{row.curve} has another {setting} than {reference.curve}, so they are given "
                "different inputs; to compare them all the same, set allow_other_inputs: true."
            )
        marked.append(replace(row, has_other_inputs=bool(keys)))
    return marked


@dataclass(frozen=True)
class _Point:
    """A method at one swept value, with one seed."""

    study: Study
    method: Method
    arguments: list[str]
    value: Any
    seed: int
    find: Callable[[Order], Job]

    def jobs(self) -> list[Job]:
        """The job that scores it, after those that it needs."""
        if not self.method.search:
            return self._trained_and_tested({})
        for flag in self.method.search:
            if flag.startswith("data.") and parameter_of(flag).partition(".")[0] not in _SEARCHABLE:
                raise InputError(
                    f"A search compares on one validation set, so it can't vary {flag}."
                )
        pairs = [self._trained_and_tested(flags) for flags in self.method.trials]
        trials, tests = [trial for trial, _ in pairs], [test for _, test in pairs]
        candidates = [
            replace(test, trial=trial.fingerprint, chosen=as_words(flags))
            for (trial, test), flags in zip(pairs, self.method.trials, strict=True)
        ]
        chooses_by = self.study.metric
        fingerprint = digest([chooses_by, [[c.trial, c.fingerprint] for c in candidates]])
        released = ""
        if all(job.released for job in trials + tests):
            released = digest([chooses_by, [[a.released, b.released] for a, b in pairs]])
        alike = {
            k: v for k, v in tests[0].params.items() if all(t.params.get(k) == v for t in tests)
        }
        search = replace(tests[0], fingerprint=fingerprint, params=alike, training=None)
        return [*trials, replace(search, candidates=candidates, released=released)]

    def _trained_and_tested(self, trial: Flags) -> list[Job]:
        """The job that trains or validates, and the one that tests. They may be the same."""
        train_at, point = self.method.train_at, self.study.point(self.value)
        where = point if train_at is None else train_at
        where = where if train_at is None or are_flags(train_at) else self.study.point(train_at)
        trained = self._job(trial | where, is_trial=bool(trial))
        if train_at is not None and trained.command != "fit":
            raise InputError("It has nothing to train, so it takes no train_at.")
        if trained.command != "fit":
            return [trained, self._job(trial | point)]
        if not trial and self._job(point).fingerprint == trained.fingerprint:
            return [trained, trained]
        # The weights keep their network, and their directions where `auto` would choose others.
        kept = {f: v for f, v in where.items() if f not in point and _is_of_the_policy(f)}
        kept |= {f"model.{key}": size for key, size in trained.params.items() if key == DIRECTIONS}
        tested = self._job(trial | kept | point, training=trained)
        if _policy_params(tested) != _policy_params(trained):
            tied = " and ".join(point | where)
            raise InputError(f"Its weights are tied to {tied}, so it takes no train_at.")
        if are_flags(train_at) or trial:  # Its row tells how the weights were trained.
            how = {k: v for k, v in trained.params.items() if k in _OF_THE_TRAINING}
            tested = replace(tested, params=tested.params | how)
        return [trained, tested]

    def _job(self, flags: Flags, training: Job | None = None, is_trial: bool = False) -> Job:
        study = self.study
        whole = (*self.arguments, *as_flags(flags), f"--seed_everything={self.seed}")
        tested = (training.fingerprint, training.released) if training else None
        job = self.find(Order(whole, not self.method.weights, tested, is_trial))
        if (task := job.params["task"]) != study.task:
            raise InputError(f"Its config is for {task}, but the study is for {study.task}.")
        metric = study.metric or job.params.get(RANKED_BY) or study.scoring.names[0]
        if are_flags(self.method.train_at) and job.command == "fit":  # It is only trained there.
            return job
        if metric not in job.quantities:
            raise InputError(f"metric must be one of {', '.join(job.quantities)}, but is {metric}.")
        if obstacle := Quantity(**job.quantities[metric]).obstacle(job.params):
            raise InputError(
                f"The metric {metric} {obstacle}; the study's metric key picks another."
            )
        return job


_SEARCHABLE = set(TRAINING_DATA) - {"val_samples"}
_OF_THE_TRAINING = ("steps", "batch_size", "train_samples", "learning_rate")


def _is_of_the_policy(flag: str) -> bool:
    return flag == "weights" or parameter_of(flag).partition(".")[0] == "policy"


def _policy_params(job: Job) -> dict[str, Any]:
    return {
        key: value for key, value in job.params.items() if key.startswith(("policy.", "method"))
    }


def _row(study: Study, method: Method, value: Any, seed: int | None, job: Job, budget: str) -> Row:
    text, params = as_text(value) if study.sweep else "", job.params | {"curve": method.label}
    if method.train_at is not None:
        params["trained_at"] = method.trained_at
    if seed is not None or "weights" in params:
        params["budget"] = "given weights" if seed is None else budget
    for flag, swept in study.point(value).items():
        params.setdefault(parameter_of(flag), as_text(swept))
    texts = {key: str(param)[:500] for key, param in params.items()}
    return Row(method.label, text, "pending", job.fingerprint, texts, {}, seed)
