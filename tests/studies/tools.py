import csv
from pathlib import Path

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
    parent = [run for run in everything if run.data.params.get("study") == name][-1]
    is_child = lambda run: run.data.tags.get("mlflow.parentRunId") == parent.info.run_id  # noqa: E731
    return parent, list(filter(is_child, everything))


def csv_rows(path="mlruns/reports/mine.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def untimed(rows):
    """What two runs of the same job have in common."""
    return [row | {"latency_ms": "", "training_s": ""} for row in rows]
