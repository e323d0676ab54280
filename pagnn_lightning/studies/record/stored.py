"""Reading a study back from MLflow, less the runs that the user has deleted or altered since."""

import json
import tempfile
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_RUN_NOTE

from pagnn_lightning.checkpoints.migrations import FIRST_VERSION
from pagnn_lightning.runs.identity import digest
from pagnn_lightning.runs.record.client import find_run
from pagnn_lightning.runs.record.fingerprints import FINGERPRINT, fingerprint_of
from pagnn_lightning.runs.record.run import ALTERED
from pagnn_lightning.studies.definition.study import Method, Study
from pagnn_lightning.studies.record.finished import is_tested
from pagnn_lightning.studies.record.versions import POINT, make_latest, nested_runs
from pagnn_lightning.studies.record.views import description_of, show
from pagnn_lightning.studies.released import is_genuine
from pagnn_lightning.studies.reports.report import Report
from pagnn_lightning.studies.reports.results import Row
from pagnn_lightning.tasks.quantity import Quantity

DESCRIPTION = "description.json"  # An artifact of the parent run.
COPY_OF = "study.copy_of"  # A tag: a run's id, or the name of a CSV file.


def store_study(
    client: MlflowClient, parent: Run, study: Study, budget: str, rows: list[Row]
) -> None:
    declared = {name: quantity.as_stored() for name, quantity in study.quantities.items()}
    described = {"study": asdict(study) | {"quantities": declared}, "budget": budget}
    described["rows"] = list(map(vars, rows))
    client.log_dict(parent.info.run_id, {"format_version": 1, **described}, DESCRIPTION)


def stored_study(client: MlflowClient, parent: Run) -> tuple[Study, str, list[Row]] | None:
    """A study with its budget and its rows, unless its artifacts are out of reach."""
    with suppress(OSError, MlflowException), tempfile.TemporaryDirectory() as scratch:
        path = client.download_artifacts(parent.info.run_id, DESCRIPTION, scratch)
        stored = json.loads(Path(path).read_text("utf-8"))
        fields = stored["study"] | {"methods": [Method(**m) for m in stored["study"]["methods"]]}
        fields["quantities"] = {k: Quantity(**v) for k, v in fields.get("quantities", {}).items()}
        rows = [Row(**{"version": FIRST_VERSION} | row) for row in stored["rows"]]
        if "runs" in parent.data.params:  # Or it has come without its nested runs.
            standing = _standing_points(client, parent)
            rows = [row if digest(row.key) in standing else _withdrawn(row) for row in rows]
        return Study(**fields), stored["budget"], rows
    return None


def refresh(client: MlflowClient, parent: Run) -> Run:
    """Make a study's description, files and chart those of the runs that it has now.

    Returns:
        Its parent run, which is a new one if release 0.1.0 made the last.
    """
    if not (stored := stored_study(client, parent)):
        return parent
    parent = make_latest(client, parent)
    study, _, rows = stored
    report = Report.of_study(*stored)
    if description_of(parent, report) != parent.data.tags.get(MLFLOW_RUN_NOTE):
        with tempfile.TemporaryDirectory() as scratch:
            report.write(Path(scratch))
            client.log_artifacts(parent.info.run_id, scratch)
    show(client, parent, study, rows, report)
    return parent


def _standing_points(client: MlflowClient, parent: Run) -> set[str]:
    """The rows whose nested run has its result still, as has the run that it may be a copy of."""
    points = set()
    for run in filter(is_tested, nested_runs(client, parent)):
        origin = run.data.tags.get(COPY_OF)
        if origin and origin.endswith(".csv"):
            is_standing = True
        else:
            original = find_run(client, origin) if origin else run
            is_standing = original is not None and _is_unchanged(client, original)
        if is_standing:
            points.add(run.data.tags.get(POINT, ""))
    return points


def _is_unchanged(client: MlflowClient, run: Run) -> bool:
    if run.info.lifecycle_stage != "active" or not is_tested(run) or ALTERED in run.data.tags:
        return False
    return bool(fingerprint_of(run)) if FINGERPRINT in run.data.tags else is_genuine(client, run)


def _withdrawn(row: Row) -> Row:
    if not row.metrics:
        return row
    return replace(row, status="withdrawn", metrics={}, cost={}, convergence=[], percentiles=[])
