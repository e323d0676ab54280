"""What goes into a paper, and the views in MLflow."""

import json
import re
from pathlib import Path

import pytest

from pagnn_lightning.config_files import read_config, shipped_studies
from pagnn_lightning.studies.definition import parse_study
from pagnn_lightning.studies.figures import convergence_figure, study_figure
from pagnn_lightning.studies.results import curves_of
from pagnn_lightning.studies.stored import stored_study
from pagnn_lightning.studies.styles import lines_of
from tests.cluster.tools import free_port
from tests.helpers import REPOSITORY, TINY, runs
from tests.studies.tools import csv_rows, nested, write_study


def test_figures_and_tables_go_into_a_paper_as_they_are(pagnn, commands):
    look = {"labels": {"gnn-2d": "2D-GNN $_"}, "ylim": [0, 9], "xlabel": "K"}
    methods = [{"config": "gnn-2d", "style": {"color": "blue"}}, "wiener", "wmmse-perfect"]
    twice = {"trainer.val_check_interval": 2}
    pagnn("study", write_study(methods=methods, figure=look, settings=twice))
    for name in ("mine", "mine-convergence"):
        pdf = Path(f"mlruns/reports/{name}.pdf").read_bytes()
        assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)  # 3.5 inches.
        assert b"/FontFile2" in pdf
        assert b"/Type3" not in pdf
    latex = Path("mlruns/reports/mine.tex").read_text()
    assert r"\label{tab:mine}" in latex
    assert [line.split()[0] for line in latex.splitlines() if "textbf" in line] == ["wiener"]

    client, (parent, children) = runs()[0], nested()
    study, _, rows = stored_study(client, parent)
    figure = study_figure(study, curves_of(study, rows), for_paper=True)
    (axes,) = figure.axes
    assert (figure.get_suptitle(), axes.get_xlabel(), axes.get_ylim()) == ("", "K", (0, 9))
    assert figure.legends[0].get_texts()[0].get_text() == "2D-GNN $_"
    assert axes.lines[0].get_color() == "blue"

    (run,) = (run for run in children if run.info.run_name == "gnn-2d users=3 seed=0")
    logged = [point.value for point in client.get_metric_history(run.info.run_id, "val/sum_rate")]
    by_step, by_time = (axes.lines[0] for axes in convergence_figure(study, rows).axes)
    assert (list(by_step.get_xdata()), by_step.get_ydata()) == ([2, 4], pytest.approx(logged))
    first, last = by_time.get_xdata()
    assert 0 < first < last == pytest.approx(float(csv_rows()[1]["training_s"]), rel=1e-2)


@pytest.mark.parametrize("name", shipped_studies())
def test_no_two_lines_look_alike_in_grey(name):
    study = parse_study(read_config(str(shipped_studies()[name])), name)
    looks = lines_of(study.methods, in_grey=True).values()
    assert len({(look["marker"], look["linestyle"]) for look in looks}) == len(study.methods)


@pytest.fixture
def ui(pagnn, monkeypatch):
    """`pagnn ui`, up to where it would become the server."""
    monkeypatch.setattr("pagnn_lightning.cli.ui._serve", lambda *_: 0)
    return lambda: pagnn("ui", f"--port={free_port()}")


def curves_in_mlflow():
    client, everything = runs()
    return {
        run.info.run_name: [
            point.value for point in client.get_metric_history(run.info.run_id, key)
        ]
        for run in everything
        for key in run.data.metrics
        if "study.curve_of" in run.data.tags
    }


def test_a_study_that_a_release_stored_gets_its_views(pagnn, ui):
    client, stored = runs()[0], REPOSITORY / "tests/stored/v1"
    experiment = client.create_experiment("old", Path("artifacts").resolve().as_uri())
    parent = client.create_run(experiment, tags={"study.plan": "f0"}).info.run_id
    described = json.loads((stored / "description.json").read_text())
    client.log_dict(parent, described, "description.json")
    (key,) = re.findall(r"viewStateShareKey=(chart-\w+)", ui().out)
    assert f"mlflow.sharedViewState.{key}" in client.get_experiment(experiment).tags
    rows = csv_rows(stored / "study.csv")
    assert curves_in_mlflow().keys() == {row["method"] for row in rows}


def test_a_point_that_is_deleted_leaves_the_chart(pagnn, commands, ui):
    pagnn("study", write_study())
    rates = [float(row["test/sum_rate"]) for row in csv_rows()]
    assert curves_in_mlflow() == {"wiener": pytest.approx(rates, rel=1e-5)}
    runs()[0].delete_run(nested()[1][0].info.run_id)
    ui()
    assert curves_in_mlflow() == {"wiener": pytest.approx(rates[1:], rel=1e-5)}


def test_a_report_says_why_it_has_no_runs(pagnn):
    pagnn("report", check=False).assert_refused("it has no runs")
    pagnn("fit", "--config=precoding/gnn-2d", *TINY)
    pagnn("report", check=False).assert_refused("1 run never tested", "pagnn test")
    pagnn("report", "--experiment=other", check=False).assert_refused("not exist", "precoding")
