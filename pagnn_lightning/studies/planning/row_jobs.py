"""The jobs that one row of a study needs: a training or a search's trials, and a test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.identity import TRAINING_DATA, digest
from pagnn_lightning.studies.definition.flags import (
    Flags,
    are_flags,
    as_flags,
    as_words,
    parameter_of,
)
from pagnn_lightning.studies.definition.study import Method, Study
from pagnn_lightning.studies.jobs import Job, JobRequest
from pagnn_lightning.tasks.description import RANKED_BY
from pagnn_lightning.tasks.presentation import USUAL_METRICS
from pagnn_lightning.tasks.quantity import Quantity

FindJob = Callable[[JobRequest], Job]
_DIRECTIONS = "policy.directions"
_SEARCHABLE_DATA = set(TRAINING_DATA) - {"val_samples"}
_OF_THE_TRAINING = ("steps", "batch_size", "train_samples", "learning_rate")


def leading_metric(study: Study, job: Job) -> str:
    """The metric that the study names, or else the one by which the job's task ranks its runs."""
    named = study.metric or job.params.get(RANKED_BY)
    if named:
        return named
    if study.task in USUAL_METRICS:
        return USUAL_METRICS[study.task][0]
    return job.monitor if job.monitor in job.quantities else next(iter(job.quantities))


@dataclass(frozen=True)
class RowJobs:
    """A method at one swept value, with one seed.

    Attributes:
        arguments: The method's config and all the flags that are the same for each of its rows.
        find: Tells what a run's arguments amount to.
    """

    study: Study
    method: Method
    arguments: list[str]
    value: Any
    seed: int
    find: FindJob

    def jobs(self) -> list[Job]:
        """The job that scores the row, after those that it needs."""
        return self._search() if self.method.search else list(self._training_and_test({}))

    def _search(self) -> list[Job]:
        """Each trial, and then one job that stands for the test of whichever wins."""
        for flag in self.method.search:
            argument = parameter_of(flag).partition(".")[0]
            if flag.startswith("data.") and argument not in _SEARCHABLE_DATA:
                raise InputError(
                    f"A search compares on one validation set, so it can't vary {flag}."
                )
        trials, tests = [], []
        for searched in self.method.trials:
            trial, test = self._training_and_test(searched)
            trials.append(trial)
            tests.append(replace(test, trial=trial.fingerprint, chosen=as_words(searched)))
        pairs = list(zip(trials, tests, strict=True))
        fingerprints = [[trial.fingerprint, test.fingerprint] for trial, test in pairs]
        released = [[trial.released, test.released] for trial, test in pairs]
        is_as_released = all(job.released for job in trials + tests)
        shared_params = {
            key: value
            for key, value in tests[0].params.items()
            if all(test.params.get(key) == value for test in tests)
        }
        search = replace(
            tests[0],
            fingerprint=digest([self.study.metric, fingerprints]),
            released=digest([self.study.metric, released]) if is_as_released else "",
            params=shared_params,
            candidates=tests,
            training=None,
            trial="",
            chosen="",
        )
        return [*trials, search]

    def _training_and_test(self, searched: Flags) -> tuple[Job, Job]:
        """The job that trains or validates, and the one that tests. They may be the same.

        Args:
            searched: One trial's flags, or none without a search.
        """
        at_test, in_training = self.study.point(self.value), self._training_point()
        training = self._job(searched | in_training, is_trial=bool(searched))
        if training.command != "fit":
            if self.method.train_at is not None:
                raise InputError("It has nothing to train, so it takes no train_at.")
            return training, self._job(searched | at_test)
        if not searched and self._job(at_test).fingerprint == training.fingerprint:
            return training, training

        # The test must build the network that was trained. So it gets the training's policy
        # flags, and its number of directions, for which `auto` might now choose another.
        network = {
            flag: value
            for flag, value in in_training.items()
            if _is_of_the_policy(flag) and flag not in at_test
        }
        if _DIRECTIONS in training.params:
            network[f"model.{_DIRECTIONS}"] = training.params[_DIRECTIONS]
        test = self._job(searched | network | at_test, training=training)
        if _policy_params(test) != _policy_params(training):
            tied = " and ".join(at_test | in_training)
            raise InputError(f"Its weights are tied to {tied}, so it takes no train_at.")
        if searched or are_flags(self.method.train_at):  # Its row tells how they were trained.
            how = {key: value for key, value in training.params.items() if key in _OF_THE_TRAINING}
            test = replace(test, params=test.params | how)
        return training, test

    def _training_point(self) -> Flags:
        """The flags that take the place of the swept ones in training."""
        train_at = self.method.train_at
        if are_flags(train_at):
            return dict(train_at)
        return self.study.point(self.value if train_at is None else train_at)

    def _job(self, flags: Flags, training: Job | None = None, is_trial: bool = False) -> Job:
        request = JobRequest(
            arguments=(*self.arguments, *as_flags(flags), f"--seed_everything={self.seed}"),
            may_train=not self.method.weights,
            training=(training.fingerprint, training.released) if training else None,
            is_trial=is_trial,
        )
        job = self.find(request)
        task = job.params["task"]
        if task != self.study.task:
            raise InputError(f"Its config is for {task}, but the study is for {self.study.task}.")
        # Such a training may be on a link that lacks the metric. Its tests are checked instead.
        is_scored_elsewhere = are_flags(self.method.train_at) and job.command == "fit"
        if not is_scored_elsewhere:
            _check_has_metric(job, leading_metric(self.study, job))
        return job


def _check_has_metric(job: Job, metric: str) -> None:
    if metric not in job.quantities:
        raise InputError(f"metric must be one of {', '.join(job.quantities)}, but is {metric}.")
    if obstacle := Quantity(**job.quantities[metric]).obstacle(job.params):
        raise InputError(f"The metric {metric} {obstacle}; the study's metric key picks another.")


def _is_of_the_policy(flag: str) -> bool:
    return flag == "weights" or parameter_of(flag).partition(".")[0] == "policy"


def _policy_params(job: Job) -> dict[str, Any]:
    return {
        key: value for key, value in job.params.items() if key.startswith(("policy.", "method"))
    }
