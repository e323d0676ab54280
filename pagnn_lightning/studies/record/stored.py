"""Reading a study back from MLflow, less the runs that the user has deleted or altered since."""

import json
from dataclasses import asdict, replace

from mlflow import MlflowClient
from mlflow.entities import Run

from pagnn_lightning.checkpoints.migrations import FIRST_VERSION
from pagnn_lightning.runs.identity import digest
from pagnn_lightning.runs.record.client import find_run, read_artifact
from pagnn_lightning.runs.record.fingerprints import FINGERPRINT, fingerprint_of
from pagnn_lightning.runs.record.run import ALTERED
from pagnn_lightning.studies.definition.study import Method, Study
from pagnn_lightning.studies.record.finished import is_tested
from pagnn_lightning.studies.record.versions import POINT, nested_runs
from pagnn_lightning.studies.released import is_from_released_study
from pagnn_lightning.studies.reports.results import Row
from pagnn_lightning.tasks.quantity import Quantity

DESCRIPTION = "description.json"  # An artifact of the parent run.
COPY_OF = "study.copy_of"  # A tag: a run's id, or the name of a CSV file.


def store_study(
    client: MlflowClient, parent: Run, study: Study, budget: str, rows: list[Row]
) -> None:
    """Keep all that a report needs with the parent run."""
    quantities = {name: quantity.as_stored() for name, quantity in study.quantities.items()}
    description = {
        "format_version": 1,
        "study": asdict(study) | {"quantities": quantities},
        "budget": budget,
        "rows": [vars(row) for row in rows],
    }
    client.log_dict(parent.info.run_id, description, DESCRIPTION)


def stored_study(client: MlflowClient, parent: Run) -> tuple[Study, str, list[Row]] | None:
    """A study with its budget and its rows, unless its artifacts are out of reach."""
    content = read_artifact(client, parent.info.run_id, DESCRIPTION)
    if content is None:
        return None
    description = json.loads(content)
    fields = description["study"]
    methods = [Method(**method) for method in fields["methods"]]
    quantities = {name: Quantity(**each) for name, each in fields.get("quantities", {}).items()}
    study = Study(**fields | {"methods": methods, "quantities": quantities})
    rows = [Row(**{"version": FIRST_VERSION} | row) for row in description["rows"]]
    # A parent without this parameter has come without its nested runs, so its rows stay as stored.
    if "runs" in parent.data.params:
        intact = {
            run.data.tags.get(POINT)
            for run in nested_runs(client, parent)
            if _is_intact(client, run)
        }
        rows = [row if digest(row.key) in intact else _withdrawn(row) for row in rows]
    return study, description["budget"], rows


def _is_intact(client: MlflowClient, run: Run) -> bool:
    """Whether a nested run still has its result, as has the run that it may be a copy of."""
    if not is_tested(run):
        return False
    origin = run.data.tags.get(COPY_OF, "")
    if origin.endswith(".csv"):
        return True
    original = find_run(client, origin) if origin else run
    if not original or original.info.lifecycle_stage != "active":
        return False
    if not is_tested(original) or ALTERED in original.data.tags:
        return False
    if FINGERPRINT in original.data.tags:
        return bool(fingerprint_of(original))
    return is_from_released_study(client, original)


def _withdrawn(row: Row) -> Row:
    if not row.metrics:
        return row
    return replace(row, status="withdrawn", metrics={}, cost={}, convergence=[], percentiles=[])
