"""Which of a study's jobs are done, by a run in the store or by a row in a CSV file."""

from dataclasses import replace
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run

from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.record.fingerprints import runs_by_fingerprint
from pagnn_lightning.studies.jobs import Job
from pagnn_lightning.studies.planning.plan import StudyPlan
from pagnn_lightning.studies.record.finished import run_for
from pagnn_lightning.studies.record.parent import Result
from pagnn_lightning.studies.reports.csv_file import read_rows
from pagnn_lightning.studies.reports.report import file_stem, report_name
from pagnn_lightning.studies.reports.results import Row
from pagnn_lightning.studies.running.search import best_candidate


class Progress:
    """How far a planned study has come.

    Args:
        plan: The study, its rows and its jobs.
        client: That of the store with its runs.
        results: A folder whose CSVs count as finished runs.

    Attributes:
        on_file: The results in those CSVs, by their jobs' fingerprints.
        own_rows: The rows of the study's own CSV among them.
    """

    def __init__(self, plan: StudyPlan, client: MlflowClient, results: Path | None) -> None:
        self.plan, self.client = plan, client
        self.on_file: dict[str, Result] = {}
        self.own_rows: list[Row] = []
        self._winners: dict[tuple[str, ...], Job | None] = {}  # By a search and its trials' runs.
        if results:
            self._read_results(results)

    def finished(self) -> dict[str, Run]:
        """The run that has done each job so far, by the job's fingerprint."""
        runs, finished = runs_by_fingerprint(self.client), {}
        for fingerprint, job in self.plan.jobs.items():
            if run := run_for(job, runs):
                finished[fingerprint] = run
        for fingerprint, job in self.plan.jobs.items():  # A search is done by its winner's test.
            winner = self.winner(job, finished)
            run = run_for(winner, runs) if winner else None
            if run:
                finished[fingerprint] = run
        return finished

    def rows_left(self, finished: dict[str, Run]) -> list[Row]:
        """The rows with no result yet."""
        done = finished.keys() | self.on_file.keys()
        return [row for row in self.plan.rows if row.fingerprint not in done]

    def work_left(self, finished: dict[str, Run]) -> tuple[int, int]:
        """How many trainings those rows need that the store lacks, and how many further tests."""
        jobs = self.plan.jobs
        of_rows = [jobs[each] for each in {row.fingerprint for row in self.rows_left(finished)}]
        trials = [jobs[candidate.trial] for job in of_rows for candidate in job.candidates]
        trainings = {job.own_training for job in of_rows + trials if job.own_training}
        tests = [job for job in of_rows if job.command == "test"]
        return len(trainings - finished.keys()), len(tests)

    def winner(self, job: Job, finished: dict[str, Run]) -> Job | None:
        """The test that a search has chosen, once all its trials are over."""
        if not job.candidates or any(each.trial not in finished for each in job.candidates):
            return None
        key = (job.fingerprint, *(finished[each.trial].info.run_id for each in job.candidates))
        if key not in self._winners:
            metric = self.plan.study.scoring.name
            self._winners[key] = best_candidate(self.client, job, metric, finished)
        return self._winners[key]

    def _read_results(self, folder: Path) -> None:
        plan = self.plan
        own_stem = file_stem(report_name(plan.study, plan.budget_with_flags))
        # From a fingerprint of release 0.1.0 to today's.
        renewed = {job.released: key for key, job in plan.jobs.items() if job.released}
        # Its own file comes last, and so counts where another has the same run.
        for path in sorted(folder.glob("*.csv"), key=lambda path: (path.stem == own_stem, path)):
            rows = [
                replace(row, fingerprint=renewed.get(row.fingerprint, row.fingerprint))
                for row in read_rows(path, plan.study.scoring.keys)
            ]
            if path.stem == own_stem:
                self._check_replaceable(path, rows)
                self.own_rows = rows
            self.on_file |= {row.fingerprint: Result(path.name, row) for row in rows}

    def _check_replaceable(self, path: Path, rows: list[Row]) -> None:
        planned = {row.fingerprint for row in self.plan.rows}
        lost = [row for row in rows if row.fingerprint not in planned]
        if lost:
            raise InputError(
                f"{path} holds runs that this study no longer has, such as one of {lost[0].curve}, "
                "and would be overwritten; delete those lines, move it, or give other --results."
            )
