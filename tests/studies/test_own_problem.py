"""Studies and reports of a problem that has nothing of the shipped links."""

import json
import sys
from pathlib import Path

import pytest
import yaml

from tests.helpers import runs
from tests.studies.tools import csv_rows, curves_in_csv, curves_in_mlflow

MODULE = """
import torch

from pagnn_lightning.data import Batch, SampledData
from pagnn_lightning.tasks import Quantity, Task


class Gains(SampledData):
    def __init__(self, pairs: int = 3, budget: float = 1.0, **kwargs):
        super().__init__(**kwargs)
        self.pairs, self.budget = pairs, budget

    def draw(self, draws, split):
        gains = self.budget * draws.complex_normal(self.pairs).abs().square()
        return Batch(observation=gains, truth=gains)


class Full(torch.nn.Module):
    def forward(self, gains):
        return torch.ones_like(gains)


class Learned(torch.nn.Module):
    def __init__(self, start: float = 0.0):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(start))

    def forward(self, gains):
        return self.level.sigmoid().expand_as(gains)


class Allocation(Task):
    quantities = {
        "power": Quantity("Power", "W"),
        "received": Quantity("Received power", "W", higher_is_better=True),
    }
    monitor = "val/received"

    def scores(self, batch, powers):
        return {"power": (powers.sum(1),), "received": ((powers * batch.truth).sum(1),)}

    def loss(self, batch):
        return -(self(batch.observation) * batch.truth).mean()
"""


@pytest.fixture(autouse=True)
def own_files(project, monkeypatch):
    monkeypatch.syspath_prepend(project)
    Path("allocation.py").write_text(MODULE)
    for name, trainer in (("Full", {}), ("Learned", {"max_steps": 4, "val_check_interval": 2})):
        policy = {"class_path": f"allocation.{name}"}
        sizes = {"val_samples": 8, "test_samples": 400}
        config = {
            "model": {"class_path": "allocation.Allocation", "init_args": {"policy": policy}},
            "data": {"class_path": "allocation.Gains", "init_args": sizes},
            "trainer": trainer,
        }
        Path(f"{name.lower()}.yaml").write_text(yaml.safe_dump(config))
    yield
    sys.modules.pop("allocation", None)


def own_study(**content):
    study = {"task": "Allocation", "methods": ["full.yaml", "learned.yaml"], **content}
    Path("mine.yaml").write_text(yaml.safe_dump(study))
    return "mine.yaml"


def test_a_study_has_its_tables_figures_and_views(pagnn, commands):
    pagnn("study", own_study(sweep={"data.pairs": [2, 4]}, relative_to="full"))
    assert sorted(commands) == ["fit", "fit", "test", "test"]
    for row in csv_rows()[:2]:  # At full power, each pair receives a mean of 1.
        error = 4 * float(row["test/received_stderr"])
        assert float(row["test/received"]) == pytest.approx(int(row["pairs"]), abs=error)
    assert curves_in_mlflow() == curves_in_csv(swept="pairs", metric="test/received")

    tables = Path("mlruns/reports/mine.md").read_text()
    assert tables.startswith("### mine: Received power (W)\n\n| pairs | 2 | 4 |")
    assert "paired sample by sample" in tables
    assert "| Method | Parameters | FLOPs | Latency (ms) | Training (s) |\n" in tables
    assert Path("mlruns/reports/mine-convergence.pdf").exists()
    tags = runs()[0].get_experiment_by_name("mine").tags
    (view,) = (json.loads(text) for key, text in tags.items() if ".runs-" in key)
    assert json.loads(view["state"])["orderByKey"] == "metrics.`test/received`"
    pagnn("report", "--output=again")
    assert Path("again/mine.md").read_text() == tables


def test_an_argument_called_budget_is_not_taken_for_the_studys(pagnn, commands):
    pagnn("study", own_study(methods=["full.yaml"], sweep={"data.budget": [1, 2]}))
    one, two = csv_rows()
    assert (two["data.budget"], two["budget"]) == ("2", "")
    assert float(two["test/received"]) == pytest.approx(2 * float(one["test/received"]), rel=1e-4)
    assert "Budget:" not in Path("mlruns/reports/mine.md").read_text()


def test_a_search_and_a_move_to_another_size(pagnn, commands):
    method = {"config": "learned.yaml", "train_at": 2, "search": {"model.policy.start": [-3, 3]}}
    pagnn("study", own_study(methods=[method], sweep={"data.pairs": [2, 4]}))
    assert commands == ["fit", "fit", "test", "test"]
    assert [row["chosen"] for row in csv_rows()] == ["policy.start=3"] * 2


def test_the_papers_budget_applies(pagnn):
    said = pagnn("study", own_study(), "--budget=paper", "--dry_run").out
    assert "Trainings to run: 1. Further tests: 1." in said


def test_a_report_ranks_its_plain_runs(pagnn):
    pagnn("fit", "--config=learned.yaml", "--then_test")
    pagnn("test", "--config=full.yaml")
    pagnn("test", "--config=full.yaml", "--data.pairs=6")
    pagnn("report", "--output=out")
    rows = csv_rows("out/Allocation.csv")
    ranked = [(row["method"], row["pairs"]) for row in rows]
    assert ranked == [("Full", "6"), ("Full", "3"), ("Learned", "3")]
    headings = Path("out/Allocation.md").read_text().splitlines()[2]
    assert headings.startswith("| method | pairs | parameters | Received power (W) |")
