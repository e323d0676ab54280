"""Running a planned study: start the jobs that are left, and publish as they end."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from pagnn_lightning.errors import print_warning
from pagnn_lightning.runs.record.folder import BEST, run_id_in
from pagnn_lightning.runs.record.store import Store, cause_of
from pagnn_lightning.runs.stopping import StopRequest
from pagnn_lightning.studies.jobs import Job, write_jobs
from pagnn_lightning.studies.planning.plan import StudyPlan
from pagnn_lightning.studies.record.finished import adopt_released_runs
from pagnn_lightning.studies.record.parent import ParentRun
from pagnn_lightning.studies.record.versions import parents_lock
from pagnn_lightning.studies.reports.report import report_name
from pagnn_lightning.studies.running.launch import Command
from pagnn_lightning.studies.running.progress import Progress
from pagnn_lightning.studies.running.publisher import Published, Publisher
from pagnn_lightning.studies.running.scheduler import Scheduler

WORKER = [sys.executable, "-m", "pagnn_lightning.studies.worker"]
# Runs commands, and yields each one's index as it ends.
Launch = Callable[[list[Command], StopRequest], Iterator[int]]


class Campaign:
    """A planned study on a store. It makes no run until :meth:`open`.

    Args:
        plan: The study, its rows and its jobs.
        store: Where its runs are.
        results: A folder for its files, whose CSVs count as finished runs.
        experiment: The MLflow experiment. By default, the study's name at its budget.

    Attributes:
        published: After :meth:`run`, its rows, its report and its files.
    """

    published: Published

    def __init__(
        self, plan: StudyPlan, store: Store, results: Path | None, experiment: str | None
    ) -> None:
        self.plan, self.store, self.client = plan, store, store.connect()
        self.experiment = experiment or report_name(plan.study, plan.budget)
        self.progress = Progress(plan, self.client, results)
        self.scheduler = Scheduler(self.progress, store.jobs_folder)
        self.publisher = Publisher(self.progress, results or store.reports_folder)
        with store.explaining_failures():
            adopt_released_runs(self.client, plan.jobs.values(), store.jobs_folder)

    def open(self) -> ParentRun:
        """Find or create the study's parent run."""
        self.store.jobs_folder.mkdir(parents=True, exist_ok=True)
        with parents_lock(self.store):
            return ParentRun(self.store, self.experiment, self.plan)

    def run(self, parent: ParentRun, launch: Launch, stop: StopRequest) -> str:
        """Do the jobs that are left, publishing as they end. Return the parent run's status."""
        status = "FAILED"
        reserve = self.store.reserve_space()  # Freed at the end, so a full disk takes the status.
        try:
            self._publish(parent)
            # A search takes two rounds: its trials, and then its winner's test.
            while not stop.number:
                processes = self.scheduler.next_processes(parent)
                if not processes:
                    break
                self._run_round(parent, processes, launch, stop)
                self._publish(parent)
            pending = {row.fingerprint for row in self.published.rows if row.status == "pending"}
            if pending & self.scheduler.failures.keys():
                self._publish(parent)  # A search has just found that it has no winner.
            if stop.number:
                status = "KILLED"
            elif all(row.metrics for row in self.published.rows):
                status = "FINISHED"
        finally:
            reserve.close()
            self.client.set_terminated(parent.id, status)
        return status

    def checkpoints(self) -> list[str | None]:
        """The path of each row's best checkpoint, if its training is in the folder of the jobs."""
        finished, paths = self.progress.finished(), list[str | None]()
        for row in self.plan.rows:
            job = self.plan.jobs[row.fingerprint]
            training = (self.progress.winner(job, finished) or job).own_training or ""
            run, folder = finished.get(training), self.store.jobs_folder / training
            is_there = run and run_id_in(folder) == run.info.run_id and (folder / BEST).exists()
            paths.append(str(folder / BEST) if is_there else None)
        return paths

    def _run_round(
        self, parent: ParentRun, processes: list[list[Job]], launch: Launch, stop: StopRequest
    ) -> None:
        """Run these processes, and publish as each but the last ends."""
        files = [write_jobs(jobs, self.experiment, self.store.jobs_folder) for jobs in processes]
        commands = [[*WORKER, str(file)] for file in files]
        for count, index in enumerate(launch(commands, stop), start=1):
            try:
                self.scheduler.note_ending(processes[index])
                if count < len(processes):
                    self._publish(parent)
                    self._print_progress()
            except Exception as error:  # The store's trouble must not end the running jobs.
                cause = cause_of(error)
                print_warning(f"the results so far can't be recorded: {cause}")

    def _publish(self, parent: ParentRun) -> None:
        with parents_lock(self.store):
            self.published = self.publisher.publish(parent, self.scheduler.failures)

    def _print_progress(self) -> None:
        rows, failed = self.published.rows, len(self.scheduler.failures)
        done = sum(1 for row in rows if row.metrics)
        print(f"{done} of {len(rows)} finished, {failed} failed", flush=True)
