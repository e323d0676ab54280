import csv
import tempfile
from pathlib import Path

import pytest
import yaml

from tests.helpers import runs

TINY = {"data.antennas": 4, "data.val_samples": 8, "data.test_samples": 9}
TINY |= {"data.batch_size": 4, "trainer.max_steps": 4}


def write_study(file="mine.yaml", settings=None, **content):
    """A precoding study over two user counts, unless told otherwise."""
    study = {"task": "precoding", "sweep": {"data.users": [2, 3]}, "methods": ["wiener"], **content}
    Path(file).write_text(yaml.safe_dump(study | {"settings": TINY | (settings or {})}), "utf-8")
    return file


def nested(name="mine"):
    """The study's latest parent run, and the runs under it."""
    everything = runs()[1]
    versions = [run for run in everything if run.data.params.get("study") == name]
    parent = [run for run in versions if "mlflow.parentRunId" not in run.data.tags][-1]
    is_child = lambda run: run.data.tags.get("mlflow.parentRunId") == parent.info.run_id  # noqa: E731
    return parent, list(filter(is_child, everything))


def csv_rows(path="mlruns/reports/mine.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def untimed(rows):
    """What two runs of the same job have in common."""
    return [row | {"latency_ms": "", "training_s": ""} for row in rows]


def curves_in_mlflow(experiment=None):
    """Each curve that MLflow would draw, as its values by their steps."""
    client, everything = runs()
    curves = [run for run in everything if "study.curve_of" in run.data.tags]
    if experiment:
        wanted = client.get_experiment_by_name(experiment).experiment_id
        curves = [run for run in curves if run.info.experiment_id == wanted]
    assert len({run.info.run_name for run in curves}) == len(curves)
    return {
        run.info.run_name: {
            point.step: point.value
            for key in run.data.metrics
            for point in client.get_metric_history(run.info.run_id, key)
        }
        for run in curves
    }


def curves_in_csv(path="mlruns/reports/mine.csv", swept="users", metric="test/sum_rate", factor=1):
    """The same, as a study with one seed has written them."""
    curves = {}
    for row in csv_rows(path):
        points = curves.setdefault(row["method"], {})
        if row[metric]:
            points[round(factor * float(row[swept]))] = pytest.approx(float(row[metric]), rel=1e-5)
    return curves


def stored_config(run):
    return runs()[0].download_artifacts(run.info.run_id, "config.yaml", tempfile.mkdtemp(dir="."))
