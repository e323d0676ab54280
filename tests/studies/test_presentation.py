"""What goes into a paper, and what a report says when it has nothing."""

import re
from pathlib import Path

import pytest

from pagnn_lightning.config_files import read_config, shipped_studies
from pagnn_lightning.studies.definition.schema import parse_study
from pagnn_lightning.studies.record.stored import stored_study
from pagnn_lightning.studies.reports.figures import convergence_figure, study_figure
from pagnn_lightning.studies.reports.results import curves_of
from pagnn_lightning.studies.reports.styles import lines_of
from tests.helpers import TINY, runs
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
    assert r"2D-GNN \$\_" in latex
    assert "gnn-2d" not in latex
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


def test_a_report_says_why_it_has_no_runs(pagnn):
    pagnn("report", check=False).assert_refused("it has no runs")
    pagnn("fit", "--config=precoding/gnn-2d", *TINY)
    pagnn("report", check=False).assert_refused("1 run never tested", "pagnn test")
    pagnn("report", "--experiment=other", check=False).assert_refused("not exist", "precoding")
