"""From a study to its rows, and to the jobs that fill them in."""

from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identity import differing_keys
from pagnn_lightning.runs.record.run import MAX_PARAM
from pagnn_lightning.studies.definition.flags import (
    as_flags,
    as_text,
    check_not_reserved,
    parameter_of,
)
from pagnn_lightning.studies.definition.study import Method, Study
from pagnn_lightning.studies.jobs import Job
from pagnn_lightning.studies.planning.budgets import config_arguments
from pagnn_lightning.studies.planning.row_jobs import FindJob, RowJobs, leading_metric
from pagnn_lightning.studies.reports.results import GIVEN_WEIGHTS, Row
from pagnn_lightning.tasks.quantity import Quantity


@dataclass(frozen=True)
class StudyPlan:
    """All that a study will run.

    Attributes:
        study: The study, with its leading metric and the metrics that its tasks declare.
        budget: The name of its budget.
        flags: The user's flags for every run.
        rows: The rows of its CSV, with no results yet.
        jobs: Their jobs and those that they need, by fingerprint.
    """

    study: Study
    budget: str
    flags: list[str]
    rows: list[Row]
    jobs: dict[str, Job]

    @property
    def budget_with_flags(self) -> str:
        """What reports call the budget, so that a quick try never replaces the real thing."""
        return _with_flags(self.budget, self.flags)

    @property
    def accounts(self) -> list[str]:
        """Each different way in which its jobs read a file, in words."""
        return list(dict.fromkeys(job.account for job in self.jobs.values() if job.account))


def plan_study(
    study: Study, budget: str, flags: list[str], find: FindJob, beside: Path
) -> StudyPlan:
    """Check every run's settings, so that any mistake is met before a job has run.

    Args:
        study: The study.
        budget: The name of a shipped budget.
        flags: The user's flags, which outrank the study's settings.
        find: Tells what a run's arguments amount to.
        beside: The folder of the study's file.
    """
    _check_flags(study, flags)
    rows: list[Row] = []
    jobs: dict[str, Job] = {}
    for method in study.methods:
        arguments = config_arguments(method, study.task, budget, beside)
        arguments += [*as_flags(study.settings | method.settings), *flags]
        if method.weights:
            arguments.append(f"--weights={method.weights}")
        seeds = method.seeds or study.seeds
        for value, seed in product(study.values, seeds):
            try:
                needed = RowJobs(study, method, arguments, value, seed, find).jobs()
            except InputError as error:
                raise InputError(f"{method.label}: {error}") from error
            is_trained = any(job.command == "fit" for job in needed)
            if not is_trained and seed != seeds[0]:
                continue
            for job in needed:  # A training that is tested also serves as a trial.
                if job.fingerprint not in jobs or jobs[job.fingerprint].is_trial:
                    jobs[job.fingerprint] = job
            row_seed = seed if is_trained else None
            rows.append(
                _row(study, method, value, row_seed, needed[-1], _with_flags(budget, flags))
            )
    study = _with_metrics(study, [jobs[row.fingerprint] for row in rows])
    return StudyPlan(study, budget, flags, _with_other_inputs(study, rows, jobs), jobs)


def _with_flags(budget: str, flags: list[str]) -> str:
    return f"{budget} with {' '.join(flags)}" if flags else budget


def _check_flags(study: Study, flags: list[str]) -> None:
    varied = set(study.sweep).union(*(method.search for method in study.methods))
    for flag in flags:
        name = flag.partition("=")[0]
        if not name.startswith("--"):  # It is the value of the flag before it.
            continue
        check_not_reserved(name)
        if name.removeprefix("--") in varied:
            raise InputError(f"{name} is swept or searched, so it can't also be given as a flag.")


def _row(study: Study, method: Method, value: Any, seed: int | None, job: Job, budget: str) -> Row:
    params = job.params | {"curve": method.label}
    if method.train_at is not None:
        params["trained_at"] = method.trained_at
    if seed is not None:
        params["budget"] = budget
    elif "weights" in params:
        params["budget"] = GIVEN_WEIGHTS
    for flag, swept in study.point(value).items():
        params.setdefault(parameter_of(flag), as_text(swept))
    return Row(
        curve=method.label,
        value=as_text(value) if study.sweep else "",
        status="pending",
        fingerprint=job.fingerprint,
        params={key: str(param)[:MAX_PARAM] for key, param in params.items()},
        metrics={},
        seed=seed,
    )


def _with_metrics(study: Study, tests: list[Job]) -> Study:
    """The study with its leading metric, and with those that all its tests declare."""
    leading = {leading_metric(study, job) for job in tests}
    if len(leading) > 1:
        raise InputError(
            "Its runs have different objectives, so give the metric to compare them by."
        )
    shared = {
        name: Quantity(**fields)
        for name, fields in tests[0].quantities.items()
        if all(name in job.quantities for job in tests)
    }
    return replace(study, metric=leading.pop(), quantities=shared)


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
