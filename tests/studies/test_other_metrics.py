"""A study of another metric than its task's first."""

from pathlib import Path

import pytest

from tests.studies.tools import csv_rows, write_study


@pytest.mark.slow
def test_a_study_can_show_another_metric_if_its_runs_have_it(pagnn):
    study = "task: estimation\nmetric: sgcs\nmethods: [ls]\nsettings: {data.test_samples: 9, %s}"
    Path("held.yaml").write_text(study % "data.horizon: 2")
    assert "Squared cosine similarity" in pagnn("study", "held.yaml").out
    assert Path("mlruns/reports/held.csv").read_text().startswith("method,test/sgcs,")
    Path("held.yaml").write_text(study % "data.horizon: 0")
    pagnn("study", "held.yaml", check=False).assert_refused("sgcs", "data.horizon")
    Path("held.yaml").write_text((study % "").replace("sgcs", "sum_rate"))
    pagnn("study", "held.yaml", check=False).assert_refused("metric must be one of mse")


def test_a_percentage_of_a_score_in_db_is_a_ratio_of_powers(pagnn, commands):
    content = {"task": "estimation", "metric": "nmse_db", "relative_to": "lmmse"}
    sweep = {"data.uplink_snr_db": [-5]}  # The two NMSEs then have opposite signs.
    shown = pagnn("study", write_study(methods=["ls", "lmmse"], sweep=sweep, **content)).out
    of_ls, of_lmmse = (float(row["test/mse"]) for row in csv_rows())
    assert f"{of_ls / of_lmmse:.1%}" in shown
    assert "lmmse & \\textbf{$-$" in Path("mlruns/reports/mine.tex").read_text()
