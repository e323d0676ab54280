"""Running a planned study: what is done, what is left, and what to publish."""

import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

from filelock import FileLock, Timeout
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from pagnn_lightning.atomic import replacing
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.record.fingerprints import (
    fingerprint_of,
    runs_by_fingerprint,
    training_of,
)
from pagnn_lightning.runs.record.folder import (
    BEST,
    HEAT_MAPS,
    intact,
    is_current,
    run_id_in,
    set_aside,
)
from pagnn_lightning.runs.record.measurements import cost_of
from pagnn_lightning.runs.record.store import Store, cause_of
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.studies.jobs import Job, write_jobs
from pagnn_lightning.studies.planning.plan import Plan
from pagnn_lightning.studies.record.finished import CHOSEN, adopt_released_runs, run_for
from pagnn_lightning.studies.record.parent import ParentRun
from pagnn_lightning.studies.reports.details import (
    reader_for,
    with_convergence,
    with_differences,
    with_percentiles,
)
from pagnn_lightning.studies.reports.report import Report, file_stem, report_name, write_text
from pagnn_lightning.studies.reports.results import Row, read_rows
from pagnn_lightning.studies.running.search import best_candidate

WORKER = [sys.executable, "-m", "pagnn_lightning.studies.worker"]
# Runs commands, and yields each one's index as it ends.
Launch = Callable[[list[list[str]], StopRequest], Iterator[int]]


def parents_lock(store: Store) -> Path:
    """The file to lock while a parent run is changed, since a study may be running twice."""
    return store.folder / "jobs" / "parents.lock"


class Campaign:
    """A planned study on a store. It makes no run until :meth:`run`.

    Args:
        plan: The study, its rows and its jobs.
        store: Where its runs are.
        results: A folder for its files, whose CSVs count as finished runs.

    Attributes:
        failures: The log of each job that has failed, by its fingerprint.
        report: What was last published, and ``files`` where.
    """

    def __init__(self, plan: Plan, store: Store, results: Path | None) -> None:
        self.study, self.budget, self.rows, self.jobs = (
            plan.study,
            plan.budget,
            plan.rows,
            plan.jobs,
        )
        self.plan = plan
        self.store, self.client = store, store.connect()
        self.folder, self.output = store.folder / "jobs", results or store.folder / "reports"
        self.failures: dict[str, Path] = {}
        self._stem = file_stem(report_name(self.study, self.budget))
        self._tried: set[str] = set()
        self._own_rows: list[Row] = []
        self._read = reader_for(self.client)
        self._on_file = self._read_results(results) if results else {}
        self._winners: dict[tuple[str, ...], Job | None] = {}  # By a search and its trials' runs.
        with store.explaining_failures():
            adopt_released_runs(self.client, self.jobs.values(), self.folder)

    @property
    def name(self) -> str:
        """That of the study at its budget, which flags don't change."""
        return report_name(self.study, self.budget.partition(" with ")[0])

    def failures_in_words(self) -> list[str]:
        names = {row.fingerprint: row.name(self.study) for row in reversed(self.rows)}
        return [
            f"{names.get(fingerprint, 'A training')} failed: {_cause(log)} (see {log})"
            for fingerprint, log in self.failures.items()
        ]

    def finished(self) -> dict[str, Run]:
        """The run that has done each job so far, by the job's fingerprint."""
        runs = runs_by_fingerprint(self.client)
        finished = {key: run for key, job in self.jobs.items() if (run := run_for(job, runs))}
        for key, job in self.jobs.items():
            winner = self._winner(job, finished)
            if winner and (run := run_for(winner, runs)):
                finished[key] = run
        return finished

    def left(self) -> list[Row]:
        """The rows with no result yet."""
        return self._rows_without(self.finished())

    def _rows_without(self, finished: dict[str, Run]) -> list[Row]:
        done = finished.keys() | self._on_file.keys()
        return [row for row in self.rows if row.fingerprint not in done]

    def work_for(self, rows: list[Row]) -> tuple[int, int]:
        """How many trainings these rows need that the store lacks, and how many further tests."""
        jobs = [self.jobs[fingerprint] for fingerprint in {row.fingerprint for row in rows}]
        trials = [self.jobs[each.trial] for job in jobs for each in job.candidates]
        trainings = {j.fingerprint if j.command == "fit" else j.training for j in [*jobs, *trials]}
        untrained = trainings - {None} - self.finished().keys()
        return len(untrained), sum(job.command == "test" for job in jobs)

    def open(self, experiment: str) -> ParentRun:
        """Find or create the study's parent run."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(parents_lock(self.store)):
            return ParentRun(self.store, experiment, self.plan)

    def run(self, parent: ParentRun, experiment: str, launch: Launch, stop: StopRequest) -> str:
        """Do the jobs that are left, publishing as they end. Return the parent run's status."""
        status, reserve = "FAILED", self.store.reserve_space()
        try:
            self._publish(parent)
            while not stop.number and (processes := self._processes(parent)):
                files = [write_jobs(jobs, experiment, self.folder) for jobs in processes]
                self._follow(parent, processes, launch([[*WORKER, str(f)] for f in files], stop))
                self._publish(parent)
            if self.failures.keys() & {
                row.fingerprint for row in self.rows if row.status == "pending"
            }:
                self._publish(parent)  # A search has just found that it has no winner.
            if stop.number or all(row.metrics for row in self.rows):
                status = "KILLED" if stop.number else "FINISHED"
        finally:
            reserve.close()
            self.client.set_terminated(parent.id, status)
        return status

    def _processes(self, parent: ParentRun) -> list[list[Job]]:
        """Group the jobs that are ready and untried into the work of one process each.

        A training is followed by the tests that need it. A config's other tests share a process
        too, since starting one takes longer than most of them.
        """
        groups: dict[str, dict[str, Job]] = {}
        finished = self.finished()
        left = self._rows_without(finished)
        for job in chain(*(self._next_for(row, parent, finished) for row in left)):
            if job.fingerprint in self._tried:
                continue
            training = job.fingerprint if job.command == "fit" else job.training
            group = groups.setdefault(training or job.arguments[0], {})
            if job.training and not self._fetch_checkpoint(job.training, finished):
                group.setdefault(job.training, self.jobs[job.training])
            if not (job.fingerprint in group and group[job.fingerprint].tags):
                group[job.fingerprint] = job
        attempt = secrets.token_hex(3)
        processes = [
            [
                replace(job, attempt=attempt)
                for job in sorted(jobs.values(), key=lambda j: j.command)
            ]
            for jobs in groups.values()
        ]
        for job in (job for job in chain(*processes) if job.command != "fit"):
            with suppress(Timeout), job.lock(self.folder).acquire(timeout=0):  # Or it is going on.
                wanted = job.run_fingerprint
                parent.clear_attempts(runs_by_fingerprint(self.client, wanted).get(wanted, []))
        return processes

    def _next_for(self, row: Row, parent: ParentRun, finished: dict[str, Run]) -> list[Job]:
        """The row's job. For a search, the trials that are left, and then the winner's test."""
        job = replace(self.jobs[row.fingerprint], tags=parent.tags(row))
        if not job.candidates:
            return [job]
        left = [each for each in job.candidates if each.trial not in finished]
        if failed := [self.failures[each.trial] for each in left if each.trial in self.failures]:
            self.failures[job.fingerprint] = failed[0]  # It might have won.
        if left:
            return [
                replace(self.jobs[c.trial], tags=parent.trial_tags(row, c.chosen)) for c in left
            ]
        if not (winner := self._winner(job, finished)):
            self.failures[job.fingerprint] = job.log(self.folder)
            write_text(job.log(self.folder), "pagnn test: Every trial of its search diverged.\n")
            return []
        tags = job.tags | {CHOSEN: winner.chosen}
        return [
            replace(winner, fingerprint=job.fingerprint, candidate=winner.fingerprint, tags=tags)
        ]

    def _winner(self, job: Job, finished: dict[str, Run]) -> Job | None:
        """The test that a search has chosen, once all its trials are over."""
        if not job.candidates or any(each.trial not in finished for each in job.candidates):
            return None
        key = (job.fingerprint, *(finished[each.trial].info.run_id for each in job.candidates))
        if key not in self._winners:
            self._winners[key] = best_candidate(self.client, self.study, job, finished)
        return self._winners[key]

    def _follow(
        self, parent: ParentRun, processes: list[list[Job]], endings: Iterator[int]
    ) -> None:
        """Publish as each process ends."""
        self._tried |= {job.fingerprint for job in chain(*processes)}
        for count, index in enumerate(endings, start=1):
            try:
                self._note_failures(processes[index])
                if count < len(processes):
                    self._publish(parent)
                    done, failed = sum(bool(row.metrics) for row in self.rows), len(self.failures)
                    print(f"{done} of {len(self.rows)} finished, {failed} failed", flush=True)
            except Exception as error:  # The store's trouble must not end the running jobs.
                cause = cause_of(error)
                print(f"Warning: the results so far can't be recorded: {cause}", file=sys.stderr)

    def _note_failures(self, jobs: list[Job]) -> None:
        """Note what an ended process has failed at, and what a crash kept it from trying."""
        done, logs = self.finished(), {j.fingerprint: j.log(self.folder) for j in jobs}
        has_started = any(log.exists() for log in logs.values())
        for fingerprint in (job.fingerprint for job in jobs if job.fingerprint not in done):
            if has_started and not logs[fingerprint].exists():
                self._tried.discard(fingerprint)
            else:
                self.failures[fingerprint] = logs[fingerprint]

    def _publish(self, parent: ParentRun) -> None:
        """Bring the nested runs, the parent and the files up to date."""
        with FileLock(parents_lock(self.store)):
            nested, finished = parent.nested(), self.finished()
            rows = parent.settle(nested, finished, self._on_file, set(self.failures))
            self.rows = self._in_detail(rows, finished)
            self.report = Report.of_study(self.study, self.budget, self.rows)
            self.files = self.report.write(self.output)
            self.files += self._heat_maps(finished) if self.study.heat_maps else []
            parent.publish(self.rows, self.report, self.files)

    def _in_detail(self, rows: list[Row], finished: dict[str, Run]) -> list[Row]:
        trainings = {}
        for index, row in enumerate(rows):
            job = self.jobs[row.fingerprint]
            if row.run_id and (winner := self._winner(job, finished)):
                job, row = winner, replace(row, chosen=winner.chosen)
                rows[index] = row
            if row.metrics and (run := finished.get(job.training or row.fingerprint)):
                trainings[row.fingerprint] = run.info.run_id
                seconds = {k: v for k, v in cost_of(run).items() if k == "training_s"}
                rows[index] = replace(row, cost=row.cost | seconds)
        # The study's own file knows how its rows were paired, as long as it has the same ones.
        if [row.fingerprint for row in rows] == [row.fingerprint for row in self._own_rows]:
            rows = [
                replace(r, paired=own.paired) for r, own in zip(rows, self._own_rows, strict=True)
            ]
        rows = with_percentiles(
            self.study, with_differences(self.study, rows, self._read), self._read
        )
        return with_convergence(self.study, rows, trainings, self._read)

    def _fetch_checkpoint(self, training: str, finished: dict[str, Run]) -> bool:
        """Whether a finished training's checkpoint is in its folder, or can be put there."""
        folder = self.folder / training
        if not (run := finished.get(training)):
            return False
        if run_id_in(folder) and not is_current(folder, run):  # Another run has trained on in it.
            set_aside(folder)
        saved = intact(folder / BEST)
        origin = training_of(self.client, saved) if saved else None
        if origin and fingerprint_of(origin) == training:
            return True
        return self._download(run, f"checkpoints/{BEST}", folder / BEST)

    def _heat_maps(self, finished: dict[str, Run]) -> list[Path]:
        paths = []
        for fingerprint, row in {row.fingerprint: row for row in self.rows}.items():
            name = re.sub(r"[=, ]+", "-", row.name(self.study))
            path = self.output / f"{self._stem}-{file_stem(name)}.png"
            run = finished.get(fingerprint)
            if (run and self._download(run, HEAT_MAPS, path)) or path.exists():
                paths.append(path)
        return paths

    def _download(self, run: Run, artifact: str, path: Path) -> bool:
        with suppress(OSError, MlflowException), tempfile.TemporaryDirectory() as scratch:
            fetched = self.client.download_artifacts(run.info.run_id, artifact, scratch)
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                shutil.copyfile(fetched, draft)
            return True
        return False

    def _read_results(self, folder: Path) -> dict[str, tuple[str, Row]]:
        found: dict[str, tuple[str, Row]] = {}
        todays = {job.released: key for key, job in self.jobs.items() if job.released}
        # Its own file comes last, and so counts where another has the same run.
        for path in sorted(folder.glob("*.csv"), key=lambda path: (path.stem == self._stem, path)):
            rows = [
                replace(row, fingerprint=todays.get(row.fingerprint, row.fingerprint))
                for row in read_rows(path, self.study.scoring.keys)
            ]
            if path.stem == self._stem:
                self._check_replaceable(path, rows)
                self._own_rows = rows
            found |= {row.fingerprint: (path.name, row) for row in rows}
        return found

    def _check_replaceable(self, path: Path, rows: list[Row]) -> None:
        planned = {row.fingerprint for row in self.rows}
        if lost := [row for row in rows if row.fingerprint not in planned]:
            raise InputError(
                f"{path} holds runs that this study no longer has, such as one of {lost[0].curve}, "
                "and would be overwritten; delete those lines, move it, or give other --results."
            )


def _cause(log: Path) -> str:
    lines = log.read_text("utf-8", errors="replace").strip().splitlines() if log.exists() else []
    if own := [line for line in lines if line.startswith(("pagnn fit: ", "pagnn test: "))]:
        return own[-1]
    if any(line.startswith("Traceback") for line in lines):
        return lines[-1]
    return "Its process died with no message, as when memory runs out."
