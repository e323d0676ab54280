"""The state of a study: what is done, what is left to order, and what to publish."""

import re
import shutil
import tempfile
from contextlib import suppress
from itertools import chain
from pathlib import Path

from filelock import Timeout
from mlflow.exceptions import MlflowException

from pagnn_lightning.atomic import replacing
from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.definition import Study
from pagnn_lightning.studies.ledger import FINGERPRINT, Ledger, finished_jobs, point_name
from pagnn_lightning.studies.orders import Order
from pagnn_lightning.studies.plan import Job, Point, chains
from pagnn_lightning.studies.report import Report, file_stem, report_name
from pagnn_lightning.studies.results import Row, read_scores
from pagnn_lightning.tracking.run import BEST, HEAT_MAPS
from pagnn_lightning.tracking.store import Store


class Campaign:
    """A planned study on a store. It records nothing until :meth:`open`.

    Args:
        study: The study.
        budget: The name of its budget.
        points: Its plan.
        store: Where its runs are.
        results: A folder for its files, whose CSVs count as finished runs.

    Attributes:
        failures: The log of each job that has failed, by its fingerprint.
    """

    ledger: Ledger

    def __init__(
        self, study: Study, budget: str, points: list[Point], store: Store, results: Path | None
    ) -> None:
        self.study, self.budget, self.points, self.store = study, budget, points, store
        self.output = results or store.folder / "reports"
        self.client = store.connect()
        self._stem = file_stem(report_name(study, budget))
        self._on_file = self._read_results(results) if results else {}
        self.failures: dict[str, Path] = {}

    def left(self) -> list[Point]:
        """The points with no result yet."""
        done = finished_jobs(self.client).keys() | self._on_file.keys()
        return [point for point in self.points if point.job.fingerprint not in done]

    def untrained(self, points: list[Point]) -> set[str]:
        """The fingerprints of the trainings that these points need and the store lacks."""
        trainings = (point.job.training or point.job for point in points if point.seed is not None)
        return {job.fingerprint for job in trainings} - finished_jobs(self.client).keys()

    def open(self, experiment: str) -> list[list[Order]]:
        """Open the parent run, and return the orders for each process."""
        self.ledger = Ledger(self.store, experiment, self.study, self.budget, self.points)
        left = self.left()
        owners = {point.job.fingerprint: point for point in reversed(left)}
        groups = chains((point.job for point in left), self._fetch_checkpoint)
        processes = [[self._order(job, owners, experiment) for job in group] for group in groups]
        for order in chain(*processes):
            with suppress(Timeout), order.lock().acquire(timeout=0):  # Or it is still going on.
                order.log.unlink(missing_ok=True)
                if order.command == "test":
                    self.ledger.clear_attempts(order.fingerprint)
        return processes

    def ended(self, orders: list[Order]) -> list[Order]:
        """Note what a process has failed at. Return what a crash kept it from trying."""
        done = finished_jobs(self.client)
        undone = [order for order in orders if order.fingerprint not in done]
        has_started = any(order.log.exists() for order in orders)
        untried = [order for order in undone if has_started and not order.log.exists()]
        self.failures |= {order.fingerprint: order.log for order in undone if order not in untried}
        return untried

    def publish(self) -> tuple[list[Row], Report, list[Path]]:
        """Bring the nested runs, the parent and the files up to date."""
        rows = self.ledger.settle(self._on_file, set(self.failures))
        report = Report.of_study(self.study, self.budget, rows)
        files = report.write(self.output) + (self._heat_maps() if self.study.heat_maps else [])
        self.ledger.publish(rows, report, files)
        return rows, report, files

    def _order(self, job: Job, owners: dict[str, Point], experiment: str) -> Order:
        folder, owner = job.folder(self.store.folder), owners.get(job.fingerprint)
        bookkeeping = ["--trainer.enable_progress_bar=false"]
        if job.command == "fit":
            bookkeeping += ["--then_test", f"--run.dir={folder}"]
        if job.training:  # Its classes are those that the user's own config names.
            checkpoint = job.training.folder(self.store.folder) / BEST
            bookkeeping += [f"--ckpt_path={checkpoint}", "--trust_checkpoint"]
        tags = {FINGERPRINT: job.fingerprint}
        if owner:
            tags = self.ledger.tags(owner) | {"mlflow.runName": point_name(self.study, owner)}
            bookkeeping.append(f"--run.experiment={experiment}")
        return Order(
            folder=str(folder),
            task=self.study.task,
            command=job.command,
            settings=list(job.arguments),
            bookkeeping=bookkeeping,
            tags=tags,
            training=job.training.fingerprint if job.training else None,
            for_its_checkpoint=owner is None,
        )

    def _fetch_checkpoint(self, training: Job) -> bool:
        """Whether a finished training's checkpoint is in its folder, or can be put there."""
        path = training.folder(self.store.folder) / BEST
        run = finished_jobs(self.client, training.fingerprint).get(training.fingerprint)
        return bool(run) and (
            path.exists() or self._download(training, f"checkpoints/{BEST}", path)
        )

    def _heat_maps(self) -> list[Path]:
        points = {point.job.fingerprint: point for point in self.points}.values()
        paths = []
        for point in points:
            name = re.sub(r"[=, ]+", "-", point_name(self.study, point))
            path = self.output / f"{self._stem}-{file_stem(name)}.png"
            paths += [path] if self._download(point.job, HEAT_MAPS, path) or path.exists() else []
        return paths

    def _download(self, job: Job, artifact: str, path: Path) -> bool:
        for run in finished_jobs(self.client, job.fingerprint).values():
            with suppress(OSError, MlflowException), tempfile.TemporaryDirectory() as scratch:
                fetched = self.client.download_artifacts(run.info.run_id, artifact, scratch)
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as draft:
                    shutil.copyfile(fetched, draft)
                return True
        return False

    def _read_results(self, folder: Path) -> dict[str, tuple[str, dict[str, float]]]:
        found: dict[str, tuple[str, dict[str, float]]] = {}
        planned = {point.job.fingerprint for point in self.points}
        for path in sorted(folder.glob("*.csv")):
            scores = read_scores(path, self.study.task)
            if path.stem == self._stem and not scores.keys() <= planned:
                raise InputError(
                    f"{path} holds runs that this study no longer has, and would be overwritten; "
                    "move it, or give other --results."
                )
            found |= {fingerprint: (path.name, metrics) for fingerprint, metrics in scores.items()}
        return found
