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
from mlflow.exceptions import MlflowException

from pagnn_lightning.atomic import replacing
from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.definition import Study
from pagnn_lightning.studies.jobs import Job, write_jobs
from pagnn_lightning.studies.parent import ParentRun, finished_jobs
from pagnn_lightning.studies.report import Report, file_stem, report_name
from pagnn_lightning.studies.results import Row, read_scores
from pagnn_lightning.tracking.folder import (
    BEST,
    HEAT_MAPS,
    intact,
    is_current,
    run_id_in,
    set_aside,
)
from pagnn_lightning.tracking.stopping import StopRequest
from pagnn_lightning.tracking.store import Store, cause_of

WORKER = [sys.executable, "-m", "pagnn_lightning.cli.worker"]
# Runs commands, and yields each one's index as it ends.
Launch = Callable[[list[list[str]], StopRequest], Iterator[int]]


class Campaign:
    """A planned study on a store. It records nothing until :meth:`run`.

    Args:
        study: The study.
        budget: The name of its budget.
        rows: Its rows, which are kept up to date.
        jobs: Their jobs, by fingerprint.
        store: Where its runs are.
        results: A folder for its files, whose CSVs count as finished runs.

    Attributes:
        failures: The log of each job that has failed, by its fingerprint.
        report: What was last published, and ``files`` where.
    """

    def __init__(
        self,
        study: Study,
        budget: str,
        rows: list[Row],
        jobs: dict[str, Job],
        store: Store,
        results: Path | None,
    ) -> None:
        self.study, self.budget, self.rows, self.jobs = study, budget, rows, jobs
        self.store, self.client = store, store.connect()
        self.folder, self.output = store.folder / "jobs", results or store.folder / "reports"
        self.failures: dict[str, Path] = {}
        self._stem = file_stem(report_name(study, budget))
        self._on_file = self._read_results(results) if results else {}

    def left(self) -> list[Row]:
        """The rows with no result yet."""
        done = finished_jobs(self.client).keys() | self._on_file.keys()
        return [row for row in self.rows if row.fingerprint not in done]

    def work_for(self, rows: list[Row]) -> tuple[int, int]:
        """How many trainings these rows need that the store lacks, and how many further tests."""
        jobs = [self.jobs[fingerprint] for fingerprint in {row.fingerprint for row in rows}]
        trainings = {job.fingerprint if job.command == "fit" else job.training for job in jobs}
        untrained = trainings - {None} - finished_jobs(self.client).keys()
        return len(untrained), sum(job.command == "test" for job in jobs)

    def run(self, experiment: str, launch: Launch, stop: StopRequest) -> str:
        """Do the jobs that are left, publishing as they end. Return the parent run's status."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / "parents.lock"):  # The same study may be starting twice.
            parent = ParentRun(self.store, experiment, self.study, self.budget, self.rows)
        status, reserve = "FAILED", self.store.reserve_space()
        try:
            processes = self._processes(parent)
            self._publish(parent)
            while processes and not stop.number:
                files = [write_jobs(jobs, experiment, self.folder) for jobs in processes]
                endings = launch([[*WORKER, str(file)] for file in files], stop)
                processes = self._follow(parent, processes, endings)
                self._publish(parent)
            if stop.number or all(row.metrics for row in self.rows):
                status = "KILLED" if stop.number else "FINISHED"
        finally:
            reserve.close()
            self.client.set_terminated(parent.id, status)
        return status

    def _processes(self, parent: ParentRun) -> list[list[Job]]:
        """Group the jobs that are left into the work of one process each.

        A training is followed by the tests that need it. A config's other tests share a process
        too, since starting one takes longer than most of them.
        """
        groups: dict[str, dict[str, Job]] = {}
        for row in self.left():
            job = replace(self.jobs[row.fingerprint], tags=parent.tags(row))
            training = job.fingerprint if job.command == "fit" else job.training
            group = groups.setdefault(training or job.arguments[0], {})
            if job.training and not self._fetch_checkpoint(job.training):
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
        for job in (job for job in chain(*processes) if job.command == "test"):
            with suppress(Timeout), job.lock(self.folder).acquire(timeout=0):  # Or it is going on.
                parent.clear_attempts(job.fingerprint)
        return processes

    def _follow(
        self, parent: ParentRun, processes: list[list[Job]], endings: Iterator[int]
    ) -> list[list[Job]]:
        """Publish as each process ends, and return the jobs that crashes left untried."""
        untried = []
        for count, index in enumerate(endings, start=1):
            try:
                untried.append(self._note_failures(processes[index]))
                if count < len(processes):
                    self._publish(parent)
                    done, failed = sum(bool(row.metrics) for row in self.rows), len(self.failures)
                    print(f"{done} of {len(self.rows)} finished, {failed} failed", flush=True)
            except Exception as error:  # The store's trouble must not end the running jobs.
                cause = cause_of(error)
                print(f"Warning: the results so far can't be recorded: {cause}", file=sys.stderr)
        return list(filter(None, untried))

    def _note_failures(self, jobs: list[Job]) -> list[Job]:
        """Note what an ended process has failed at. Return what a crash kept it from trying."""
        done, logs = finished_jobs(self.client), {j.fingerprint: j.log(self.folder) for j in jobs}
        undone = [job for job in jobs if job.fingerprint not in done]
        has_started = any(log.exists() for log in logs.values())
        untried = [job for job in undone if has_started and not logs[job.fingerprint].exists()]
        self.failures |= {j.fingerprint: logs[j.fingerprint] for j in undone if j not in untried}
        return untried

    def _publish(self, parent: ParentRun) -> None:
        """Bring the nested runs, the parent and the files up to date."""
        with FileLock(self.folder / "parents.lock"):
            self.rows = parent.settle(self._on_file, set(self.failures))
        self.report = Report.of_study(self.study, self.budget, self.rows)
        self.files = self.report.write(self.output)
        self.files += self._heat_maps() if self.study.heat_maps else []
        parent.publish(self.rows, self.report, self.files)

    def _fetch_checkpoint(self, training: str) -> bool:
        """Whether a finished training's checkpoint is in its folder, or can be put there."""
        folder = self.folder / training
        if not (run := finished_jobs(self.client, training).get(training)):
            return False
        if run_id_in(folder) and not is_current(folder, run):  # Another run has trained on in it.
            set_aside(folder)
        path = folder / BEST
        return bool(intact(path) or self._download(training, f"checkpoints/{BEST}", path))

    def _heat_maps(self) -> list[Path]:
        paths = []
        for fingerprint, row in {row.fingerprint: row for row in self.rows}.items():
            name = re.sub(r"[=, ]+", "-", row.name(self.study))
            path = self.output / f"{self._stem}-{file_stem(name)}.png"
            paths += [path] if self._download(fingerprint, HEAT_MAPS, path) or path.exists() else []
        return paths

    def _download(self, fingerprint: str, artifact: str, path: Path) -> bool:
        for run in finished_jobs(self.client, fingerprint).values():
            with suppress(OSError, MlflowException), tempfile.TemporaryDirectory() as scratch:
                fetched = self.client.download_artifacts(run.info.run_id, artifact, scratch)
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as draft:
                    shutil.copyfile(fetched, draft)
                return True
        return False

    def _read_results(self, folder: Path) -> dict[str, tuple[str, dict[str, float]]]:
        found: dict[str, tuple[str, dict[str, float]]] = {}
        planned = {row.fingerprint for row in self.rows}
        for path in sorted(folder.glob("*.csv")):
            scores = read_scores(path, self.study.scoring.keys)
            if path.stem == self._stem and not scores.keys() <= planned:
                raise InputError(
                    f"{path} holds runs that this study no longer has, and would be overwritten; "
                    "move it, or give other --results."
                )
            found |= {fingerprint: (path.name, metrics) for fingerprint, metrics in scores.items()}
        return found
