"""From a study to its rows, and to the jobs that fill them in."""

from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.budgets import config_arguments
from pagnn_lightning.studies.definition import Method, Study, as_flags, as_text
from pagnn_lightning.studies.jobs import Job, Parse, job_for
from pagnn_lightning.studies.quantities import METRICS
from pagnn_lightning.studies.results import Row

DIRECTIONS = "policy.directions"
FindJob = Callable[[tuple[str, ...], bool, str | None], Job]


def plan(
    study: Study, budget: str, flags: list[str], parse: Parse, beside: Path
) -> tuple[list[Row], dict[str, Job]]:
    """Every row, and every job by its fingerprint. Any mistake is met here, before one has run.

    Args:
        study: The study.
        budget: The name of a shipped budget.
        flags: The user's flags, which outrank the study's settings.
        parse: Reads a run's arguments.
        beside: The folder of the study's file.
    """
    if study.flag and any(flag.partition("=")[0] == f"--{study.flag}" for flag in flags):
        raise InputError(f"--{study.flag} is swept, so it can't also be given as a flag.")
    rows: list[Row] = []
    jobs: dict[str, Job] = {}

    @cache  # With train_at, every swept value needs the same training.
    def find(arguments: tuple[str, ...], may_train: bool, training: str | None) -> Job:
        return job_for(arguments, parse, may_train, training)

    for method in study.methods:
        arguments = config_arguments(method, study.task, budget, beside)
        arguments += [*as_flags(study.settings | method.settings), *flags]
        arguments += [f"--weights={method.weights}"] if method.weights else []
        seeds = method.seeds or study.seeds
        for value, seed in product(study.values, seeds):
            try:
                *_, job = needed = _jobs_of(study, method, arguments, value, seed, find)
            except InputError as error:
                raise InputError(f"{method.label}: {error}") from error
            is_trained = job.command == "fit" or job.training
            if is_trained or seed == seeds[0]:
                jobs = {step.fingerprint: step for step in needed} | jobs
                row_seed = seed if is_trained else None
                rows.append(_row(study, method, value, row_seed, job, budget_name(budget, flags)))
    return rows, jobs


def budget_name(budget: str, flags: list[str]) -> str:
    """With the flags, so that a quick try is never taken for the real thing, nor replaces it."""
    return budget + f" with {' '.join(flags)}" * bool(flags)


def _jobs_of(
    study: Study, method: Method, arguments: list[str], value: Any, seed: int, find: FindJob
) -> list[Job]:
    """The job that scores one row, after the training that it tests if that is another."""

    def job_at(value: Any, *more: str, training: str | None = None) -> Job:
        swept = as_flags({study.flag: value}) if study.sweep else []
        whole = (*arguments, *more, *swept, f"--seed_everything={seed}")
        job = find(whole, not method.weights, training)
        if (task := job.params["task"]) != study.task:
            raise InputError(f"Its config is for {task}, but the study is for {study.task}.")
        metric = study.scoring.names[0]
        if obstacle := METRICS[metric].obstacle(job.params):
            raise InputError(
                f"The metric {metric} {obstacle}; the study's metric key picks another."
            )
        return job

    if method.train_at is None or method.train_at == value:
        trained = job = job_at(value)
    else:
        trained = job_at(method.train_at)
        # The weights keep their directions, where `auto` would choose others for a new array.
        kept = {f"model.{key}": size for key, size in trained.params.items() if key == DIRECTIONS}
        job = job_at(value, *as_flags(kept), training=trained.fingerprint)
    if method.train_at is not None and trained.command != "fit":
        raise InputError("It has nothing to train, so it takes no train_at.")
    if _policy_params(job) != _policy_params(trained):
        raise InputError(f"Its weights are tied to {study.flag}, so it takes no train_at.")
    return [trained, job]


def _policy_params(job: Job) -> dict[str, Any]:
    return {
        key: value for key, value in job.params.items() if key.startswith(("policy.", "method"))
    }


def _row(study: Study, method: Method, value: Any, seed: int | None, job: Job, budget: str) -> Row:
    text, params = as_text(value) if study.sweep else "", job.params | {"curve": method.label}
    if method.train_at is not None:
        params["trained_at"] = as_text(method.train_at)
    if seed is not None or "weights" in params:
        params["budget"] = "given weights" if seed is None else budget
    if study.sweep:
        params.setdefault(study.parameter, text)
    texts = {key: str(param)[:500] for key, param in params.items()}
    return Row(method.label, text, "pending", job.fingerprint, texts, {}, seed)
