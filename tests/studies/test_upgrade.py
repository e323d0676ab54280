"""A folder that release 1569fd6 left, with its store and its results."""

import json
import shutil
from pathlib import Path

import pytest
import yaml

from pagnn_lightning.checkpoints.migrations import upgraded_params
from pagnn_lightning.runs.record.fingerprints import fingerprint_of
from pagnn_lightning.runs.settings.parser import parse_run
from pagnn_lightning.studies.jobs import job_for
from tests.helpers import REPOSITORY, runs, unpack_release
from tests.studies.tools import csv_rows, curves_in_csv, curves_in_mlflow, nested

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")


@pytest.fixture
def released(project, monkeypatch):
    """With the corrections left out that would outdate its rows of the pipeline."""
    for name in ("WidebandAdaptiveEstimator", "WidebandAdaptivePredictor", "SpectralPredictor"):
        monkeypatch.setattr(f"pagnn_lightning.policies.{name}.revision", 0)
    monkeypatch.setattr("pagnn_lightning.bridge.Pipeline.revision", 0)
    unpack_release("project")
    return csv_rows("results/stored.csv")


def but_for_their_keys(rows):
    return [row | {"fingerprint": "", "version": ""} for row in rows]


def test_its_study_redoes_nothing_and_keeps_its_runs(released, pagnn, commands):
    before = {run.info.run_id for run in nested("stored")[1]}
    assert "12 are finished" in pagnn("study", "stored.yaml").out
    rows = csv_rows("mlruns/reports/stored.csv")
    assert (commands, but_for_their_keys(rows)) == ([], but_for_their_keys(released))
    assert {row["version"] for row in rows} == {"0.1.0"}
    assert before <= {run.info.run_id for run in nested("stored")[1]}
    assert not any(
        "study.copy_of" in run.data.tags
        for run in nested("stored")[1]
        if run.info.run_id not in before
    )


def test_its_results_count_in_a_new_store(released, pagnn, commands):
    shutil.rmtree("mlruns")
    pagnn("study", "stored.yaml", "--results=results")
    rows = csv_rows("results/stored.csv")
    assert (commands, but_for_their_keys(rows)) == ([], but_for_their_keys(released))
    assert "12 are finished" in pagnn("study", "stored.yaml", "--results=results", "--dry_run").out


def test_its_results_are_redone_where_a_method_is_corrected(released, pagnn, monkeypatch):
    monkeypatch.setattr("pagnn_lightning.policies.WienerPrecoder.revision", 99)
    assert "10 are finished" in pagnn("study", "stored.yaml", "--dry_run").out
    outcome = pagnn("study", "stored.yaml", "--results=results", check=False)
    outcome.assert_refused("wiener", "overwritten")


@pytest.mark.parametrize(("snr_db", "is_redone"), [(15, False), (20, True)])
def test_a_correction_at_a_high_snr_outdates_only_such_runs(snr_db, is_redone, monkeypatch):
    def fingerprint():
        arguments = ["--config=precoding/wiener", f"--data.downlink_snr_db={snr_db}"]
        return job_for(arguments, parse_run, False, None).fingerprint

    today = fingerprint()
    monkeypatch.setattr("pagnn_lightning.policies.WienerPrecoder.high_snr_revision", 0)
    assert (fingerprint() != today) == is_redone


def test_its_checkpoints_are_tested_at_a_new_point(released, pagnn, commands):
    study = yaml.safe_load(Path("stored.yaml").read_text())
    moved = [method for method in study["methods"] if "train_at" in method]
    study |= {"methods": moved, "sweep": {"data.users": [3]}, "relative_to": None}
    Path("mine.yaml").write_text(yaml.safe_dump(study))
    pagnn("study", "mine.yaml")
    assert (commands, [row["status"] for row in csv_rows()]) == (["test"] * 2, ["finished"] * 2)


def test_a_row_that_it_took_from_a_repeated_config_is_withdrawn_and_redone(
    released, pagnn, commands
):
    """The study of 3 users reported a run that `downloaded.yaml` had trained for 8."""
    pagnn("report", "--experiment=repeated")
    assert csv_rows("mlruns/reports/repeated.csv")[0]["status"] == "withdrawn"
    pagnn("study", "repeated.yaml")
    (row,), (run,) = csv_rows("mlruns/reports/repeated.csv"), nested_rows("repeated")
    assert (commands, run.data.params["users"]) == (["fit"], "3")
    assert float(row["test/sum_rate"]) == pytest.approx(run.data.metrics["test/sum_rate"], rel=1e-5)


def nested_rows(name):
    return [run for run in nested(name)[1] if "study.point" in run.data.tags]


def test_its_config_of_a_studys_run_gives_a_plain_run(released, pagnn):
    pagnn("fit", "--config=downloaded.yaml", "--data.users=5", "--run.dir=new")
    run = runs()[1][-1]
    assert fingerprint_of(run)
    assert not [key for key in run.data.tags if "study" in key or "parent" in key]
    assert "study" not in Path("new/config.yaml").read_text()


def test_its_runs_and_new_ones_do_not_differ_in_what_it_left_unlogged(released, pagnn):
    pagnn("fit", "--config=downloaded.yaml", "--run.dir=new")
    *earlier, new = (run.data.params for run in runs()[1])
    old = next(params for params in earlier if "antennas" in params)
    unlogged = ["gain_spread_db", "user_weights", "walker_share", "streams", "power_control"]
    assert not old.keys() & unlogged
    assert [upgraded_params(old)[key] for key in unlogged] == [new[key] for key in unlogged]


def test_its_charts_are_corrected(released, ui):
    ui()
    client, everything = runs()
    experiment = client.get_experiment_by_name("stored")
    assert curves_in_mlflow(experiment="stored") == curves_in_csv("results/stored.csv")
    views = [json.loads(text) for key, text in experiment.tags.items() if "ViewState" in key]
    assert sorted(view["name"] for view in views) == ["Chart of stored", "Runs of stored"]
    ui()
    assert len(runs()[1]) == len(everything)


def test_a_study_of_the_first_release_gets_its_chart(ui):
    client, stored = runs()[0], REPOSITORY / "tests/stored/v1"
    experiment = client.create_experiment("old", Path("artifacts").resolve().as_uri())
    parent = client.create_run(experiment, tags={"study.plan": "f0"}).info.run_id
    described = json.loads((stored / "description.json").read_text())
    client.log_dict(parent, described, "description.json")
    assert "viewStateShareKey=chart-" in ui().out
    assert curves_in_mlflow().keys() == {row["method"] for row in csv_rows(stored / "study.csv")}
