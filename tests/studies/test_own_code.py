"""Studies of a user's own classes: no result is stale, and their metrics are reported."""

import sys
from pathlib import Path

import pytest
import yaml

from tests.helpers import runs
from tests.studies.tools import csv_rows, write_study

MODULE = """
from dataclasses import replace
from pathlib import Path

from pagnn_lightning.policies import Estimator
from pagnn_lightning.tasks import EstimationTask, Quantity


class Scaled(Estimator):
    def __init__(self, file: str = "") -> None:
        super().__init__()
        self.factor = float(Path(file).read_text()) if file else 1.0

    def forward(self, observation):
        from own_helper import gain

        return self.factor * gain() * observation.srs


class Attenuated(EstimationTask):
    quantities = EstimationTask.quantities | {"energy": Quantity("Energy", "J", True)}

    def __init__(self, policy: Estimator, share: float = 1.0) -> None:
        super().__init__(policy)
        self.share = share

    def observe(self, batch):
        seen = super().observe(batch)
        return replace(seen, srs=self.share * seen.srs)

    def scores(self, batch, estimate):
        energy = estimate.abs().square().flatten(1).mean(1)
        return super().scores(batch, estimate) | {"energy": (energy,)}
"""


@pytest.fixture(autouse=True)
def own_files(project, monkeypatch):
    monkeypatch.syspath_prepend(project)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("own.py").write_text(MODULE)
    Path("own_helper.py").write_text("from own_constants import GAIN\ndef gain(): return GAIN")
    Path("own_constants.py").write_text("GAIN = 1.0")
    Path("factor.txt").write_text("1.0")
    policy = {"class_path": "own.Scaled", "init_args": {"file": "factor.txt"}}
    config = {"model": {"class_path": "own.Attenuated", "init_args": {"policy": policy}}}
    config["data"] = {"class_path": "pagnn_lightning.data.EstimationData"}
    Path("own.yaml").write_text(yaml.safe_dump(config))
    yield
    forget_the_modules()


def forget_the_modules():
    for name in ("own", "own_helper", "own_constants", "own_callback"):
        sys.modules.pop(name, None)


def own_study(**content):
    study = {"task": "estimation", "methods": ["own.yaml"], "sweep": None, "metric": "energy"}
    return write_study(**study | content)


def test_an_untrained_method_follows_an_argument_of_the_task(pagnn, commands):
    said = pagnn("study", own_study(sweep={"model.share": [1, 0.5]})).out
    whole, half = (float(row["test/energy"]) for row in csv_rows())
    assert half == pytest.approx(whole / 4, rel=1e-4)
    assert "Energy (J)" in said
    assert r"\textbf{" in Path("mlruns/reports/mine.tex").read_text()


@pytest.mark.parametrize(
    ("file", "text"), [("own_constants.py", "GAIN = 2.0"), ("factor.txt", "2.0")]
)
def test_an_edit_to_a_helper_or_an_input_gives_the_new_result(pagnn, commands, file, text):
    pagnn("study", own_study())
    before = float(csv_rows()[0]["test/energy"])
    assert "1 are finished" in pagnn("study", "mine.yaml", "--dry_run").out
    Path(file).write_text(text)
    forget_the_modules()
    pagnn("study", "mine.yaml")
    assert float(csv_rows()[0]["test/energy"]) == pytest.approx(4 * before, rel=1e-4)


@pytest.mark.parametrize(
    ("file", "line"),
    [("own.yaml", "trainer: {precision: 64-true}"), ("link.yaml", "init_args: {speed_kmh: 3}")],
)
def test_an_edit_to_a_config_is_seen_although_the_plan_is_kept(pagnn, commands, file, line):
    config = yaml.safe_load(Path("own.yaml").read_text())
    Path("link.yaml").write_text(yaml.safe_dump(config["data"]))
    Path("own.yaml").write_text(yaml.safe_dump(config | {"data": "link.yaml"}))
    pagnn("study", own_study())
    Path(file).write_text(Path(file).read_text() + line)
    assert "0 are finished" in pagnn("study", "mine.yaml", "--dry_run").out


def test_a_report_has_the_metric_without_the_class(pagnn):
    pagnn("test", "--config=own.yaml", "--data.antennas=4", "--data.test_samples=9")
    Path("own.py").unlink()
    forget_the_modules()
    assert "Energy (J)" in pagnn("report").out
    (row,) = csv_rows("mlruns/reports/estimation.csv")
    assert float(row["test/energy"]) == runs()[1][0].data.metrics["test/energy"]


def test_an_edit_to_a_callback_counts(pagnn, commands):
    source = "from lightning.pytorch import Callback\nclass Idle(Callback): pass\n"
    Path("own_callback.py").write_text(source)
    callbacks = {"trainer.callbacks": [{"class_path": "own_callback.Idle"}]}
    pagnn("study", write_study(settings=callbacks, sweep=None))
    Path("own_callback.py").write_text(source.replace("pass", "strength = 2"))
    assert "0 are finished" in pagnn("study", "mine.yaml", "--dry_run").out


def test_a_failed_run_names_the_line_of_ones_own_code(pagnn, commands):
    lines = ["from pagnn_lightning.radio import Sounding", "class Broken(Sounding):"]
    lines += [
        "    def matrix(self, setting, covariance):",
        "        return covariance.no_such_name",
    ]
    Path("broken_sounding.py").write_text("\n".join(lines))
    settings = {"data.sounding": "broken_sounding.Broken"}
    study = write_study(settings=settings, methods=["wmmse-outdated"], sweep=None)
    said = pagnn("study", study, check=False)
    assert "in broken_sounding.py, line 4: AttributeError" in said.err
