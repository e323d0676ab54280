"""Which of a study's jobs to run next, in which processes, and which have failed."""

import secrets
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from filelock import Timeout
from mlflow.entities import Run

from pagnn_lightning.errors import WARNING_PREFIX, warn_out_of_range
from pagnn_lightning.runs.record.client import save_artifact
from pagnn_lightning.runs.record.fingerprints import (
    fingerprint_of,
    runs_by_fingerprint,
    training_of,
)
from pagnn_lightning.runs.record.folder import (
    BEST,
    CHECKPOINTS,
    intact,
    is_current,
    run_id_in,
    set_aside,
)
from pagnn_lightning.studies.jobs import Job
from pagnn_lightning.studies.record.finished import CHOSEN
from pagnn_lightning.studies.record.parent import ParentRun
from pagnn_lightning.studies.reports.report import write_text
from pagnn_lightning.studies.reports.results import Row
from pagnn_lightning.studies.running.progress import Progress

_ERROR_PREFIXES = ("pagnn fit: ", "pagnn validate: ", "pagnn test: ")


class Scheduler:
    """Hands out each job once in a command.

    Args:
        progress: Tells which jobs are done.
        folder: Holds the jobs' logs and checkpoints.

    Attributes:
        failures: The log of each job that has failed, by its fingerprint.
    """

    def __init__(self, progress: Progress, folder: Path) -> None:
        self.progress, self.folder = progress, folder
        self.client, self.jobs = progress.client, progress.plan.jobs
        self.failures: dict[str, Path] = {}
        self._tried: set[str] = set()
        self._warned: dict[str, list[str]] = {}  # The fingerprints of the jobs, by their warning.

    def next_processes(self, parent: ParentRun) -> list[list[Job]]:
        """The jobs that are ready and untried, grouped into the work of one process each."""
        attempt, processes = secrets.token_hex(3), []
        for group in self._groups(parent):
            trainings_first = sorted(group, key=lambda job: job.command != "fit")
            processes.append([replace(job, attempt=attempt) for job in trainings_first])
            for job in group:
                self._tried.add(job.fingerprint)
                if job.command != "fit":
                    self._clear_attempts(job, parent)
        return processes

    def note_ending(self, process: list[Job]) -> None:
        """Note an ended process's warnings and failures, and what a crash kept it from trying."""
        finished = self.progress.finished()
        has_started = any(job.log(self.folder).exists() for job in process)
        for job in process:
            for warning in _warnings_in(job.log(self.folder)):
                self._warned.setdefault(warning, []).append(job.fingerprint)
            if job.fingerprint in finished:
                continue
            if has_started and not job.log(self.folder).exists():
                self._tried.discard(job.fingerprint)
            else:
                self.failures[job.fingerprint] = job.log(self.folder)

    def failures_in_words(self) -> list[str]:
        """A line for each failed job, with its row's name, its cause and its log."""
        return [
            f"{self._name_of(fingerprint)} failed: {_cause_in(log)} (see {log})"
            for fingerprint, log in self.failures.items()
        ]

    def repeat_warnings(self) -> None:
        """Give each warning of the jobs that have run once, with the first job that gave it."""
        for warning, (first, *others) in self._warned.items():
            more = f" and {len(others)} more" if others else ""
            warn_out_of_range(f"{self._name_of(first)}{more}: {warning}")

    def _name_of(self, fingerprint: str) -> str:
        plan = self.progress.plan
        names = (row.name(plan.study) for row in plan.rows if row.fingerprint == fingerprint)
        return next(names, "A training")

    def _groups(self, parent: ParentRun) -> list[list[Job]]:
        """The jobs that are ready, in groups that each take one process.

        A training is grouped with the tests of its checkpoint. A config's other tests form one
        group, since starting a process takes longer than most of them.
        """
        finished = self.progress.finished()
        ready = []
        for row in self.progress.rows_left(finished):
            ready += self._next_for(row, parent, finished)
        groups: dict[str, dict[str, Job]] = {}
        for job in ready:
            if job.fingerprint in self._tried:
                continue
            config_flag = job.arguments[0]
            group = groups.setdefault(job.own_training or config_flag, {})
            if job.training and not self._provide_checkpoint(job.training, finished):
                group.setdefault(job.training, self.jobs[job.training])
            # Of the rows that share a job, the first gets its run.
            if job.fingerprint not in group or not group[job.fingerprint].tags:
                group[job.fingerprint] = job
        return [list(group.values()) for group in groups.values()]

    def _next_for(self, row: Row, parent: ParentRun, finished: dict[str, Run]) -> list[Job]:
        """The row's job. For a search, the trials that are left, and then the winner's test."""
        job = replace(self.jobs[row.fingerprint], tags=parent.tags(row))
        if not job.candidates:
            return [job]
        trials = [
            replace(self.jobs[candidate.trial], tags=parent.trial_tags(row, candidate.chosen))
            for candidate in job.candidates
            if candidate.trial not in finished
        ]
        for trial in trials:
            if trial.fingerprint in self.failures:  # It might have won.
                self.failures.setdefault(job.fingerprint, self.failures[trial.fingerprint])
        if trials:
            return trials
        winner = self.progress.winner(job, finished)
        if not winner:
            self.failures[job.fingerprint] = job.log(self.folder)
            write_text(job.log(self.folder), "pagnn test: Every trial of its search diverged.\n")
            return []
        tags = job.tags | {CHOSEN: winner.chosen}
        return [
            replace(winner, fingerprint=job.fingerprint, candidate=winner.fingerprint, tags=tags)
        ]

    def _clear_attempts(self, job: Job, parent: ParentRun) -> None:
        """Discard the runs of earlier tries, unless another command is doing the job right now."""
        with suppress(Timeout), job.lock(self.folder).acquire(timeout=0):
            runs = runs_by_fingerprint(self.client, job.run_fingerprint)
            parent.clear_attempts(runs.get(job.run_fingerprint, []))

    def _provide_checkpoint(self, training: str, finished: dict[str, Run]) -> bool:
        """See that a training's best checkpoint is in its folder. False if it must be trained."""
        if training not in finished:
            return False
        folder, run = self.folder / training, finished[training]
        saved = intact(folder / BEST)
        origin = training_of(self.client, saved) if saved else None
        has_checkpoint = False  # Whether the one in the folder is from this training.
        if origin is not None and fingerprint_of(origin) == training:
            has_checkpoint = True
            run = origin  # It may have repeated an older run whose checkpoint was lost.
        if run_id_in(folder) and not is_current(folder, run):  # Another run has trained on in it.
            set_aside(folder)
        elif has_checkpoint:
            return True
        if save_artifact(self.client, run.info.run_id, f"{CHECKPOINTS}/{BEST}", folder / BEST):
            return True
        if folder.exists() and not saved:  # Resuming the finished run would not bring it back.
            set_aside(folder)
        return False


def _lines_of(log: Path) -> list[str]:
    return log.read_text("utf-8", errors="replace").strip().splitlines() if log.exists() else []


def _warnings_in(log: Path) -> list[str]:
    lines = dict.fromkeys(_lines_of(log))
    return [line.removeprefix(WARNING_PREFIX) for line in lines if line.startswith(WARNING_PREFIX)]


def _cause_in(log: Path) -> str:
    """The line of a failed job's output that says why it failed."""
    lines = _lines_of(log)
    own_errors = [line for line in lines if line.startswith(_ERROR_PREFIXES)]
    if own_errors:
        return own_errors[-1]
    if any(line.startswith("Traceback") for line in lines):
        return lines[-1]
    return "Its process died with no message, as when memory runs out."
