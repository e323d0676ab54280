"""Tables and figures: the statistics, and names that stay text."""

import csv
import io
import math
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from pagnn_lightning.config_files import read_config, shipped_studies
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.pagnn.heat_maps import attention_strength
from pagnn_lightning.radio.arrays import UniformArray
from pagnn_lightning.runs.record.colours import style
from pagnn_lightning.studies.definition.schema import parse_study
from pagnn_lightning.studies.reports.figures import study_figure
from pagnn_lightning.studies.reports.report import file_stem
from pagnn_lightning.studies.reports.results import Row, curves_of
from pagnn_lightning.studies.reports.summaries import study_tables, value_reaching
from pagnn_lightning.studies.reports.tables import Table, to_csv, to_latex, to_markdown
from tests.helpers import SMALL, TINY, randomized, runs
from tests.studies.tools import csv_rows

NASTY = r"=1+1 $\bad{ 50% a_b & c|d <b>x</b> [red]*y* #~^ -- `q`"
TEXT = st.text(st.characters(min_codepoint=32, max_codepoint=126), min_size=1).map(
    lambda text: " ".join(text.split()) or "x"
)


def row(curve, value, score, stderr):
    return Row(curve, value, "", "", {}, {"test/sum_rate": score, "test/sum_rate_stderr": stderr})


def users_study(*methods):
    content = {"task": "precoding", "sweep": {"data.users": [2, 4]}, "methods": list(methods)}
    return parse_study(content, "s")


def test_a_curves_error_covers_the_test_samples_and_the_seeds():
    rows = [row("a", "2", score, 0.3) for score in (9, 10, 11)] + [row("b", "4", 5, 0.2)]
    curves = curves_of(users_study("a", "b"), rows)
    assert (curves["a"][0].mean, curves["a"][1], curves["b"][0]) == (10, None, None)
    assert curves["a"][0].stderr == pytest.approx(math.sqrt(0.09 + 1 / 3))
    assert curves["b"][1].stderr == pytest.approx(0.2)


@pytest.mark.parametrize(("scores", "listed"), [([9], []), ([9, 11], ["9.000, 11.00"])])
def test_a_ranking_lists_the_seeds_only_if_there_are_several(scores, listed):
    content = {"task": "precoding", "seeds": [*range(len(scores))], "methods": ["a"]}
    (table,) = study_tables(parse_study(content, "s"), [row("a", "", s, 0.3) for s in scores])
    assert table.rows[0][2:] == listed
    assert table.columns[2:] == ["Each seed"] * len(listed)


@pytest.mark.parametrize(
    ("target", "sign", "expected"),
    [
        (5, 1, "≤ 100"),
        (15, 1, "1,000"),
        (20, 1, "10,000"),
        (21, 1, "not reached"),
        (10, -1, "≤ 100"),
    ],
)
def test_the_samples_to_reach_a_score(target, sign, expected):
    assert value_reaching(target, [(10_000, 20), (100, 10)], sign, True) == expected


def test_decibels_are_interpolated_evenly_and_rounding_stays_between_the_points():
    assert value_reaching(1.5, [(10, 1), (20, 2)], 1, False) == "15"
    assert value_reaching(1.9, [(124, 1), (128, 2)], 1, True) == "128"


def test_a_figure_has_error_bars_units_and_the_methods_colour():
    study = users_study("pagnn", {"config": "x", "name": "_" + NASTY[:40]})
    rows = [row(m.label, k, 3, 0.5) for m in study.methods for k in "24"]
    figure = study_figure(study, curves_of(study, rows))
    figure.savefig(io.BytesIO())  # Mathtext would refuse the name.
    (axes,) = figure.axes
    line, _, (bars,) = axes.containers[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Users K", "Sum rate (bit/s/Hz)")
    assert line.get_color() == style("pagnn")["color"]
    assert bars.get_segments()[1].tolist() == [[4, 2.5], [4, 3.5]]
    assert [text.get_text() for text in figure.legends[0].texts] == [m.name for m in study.methods]


def test_no_two_shipped_methods_share_a_colour():
    studies = (parse_study(read_config(str(path)), "s") for path in shipped_studies().values())
    names = {method.name for study in studies for method in study.methods}
    assert len({style(name)["color"] for name in names}) == len(names)


@given(TEXT)
def test_any_text_renders_as_itself_in_markdown(text):
    for cell in (text, NASTY):
        markdown = to_markdown(Table("t", ["a", "b"], [[cell, "1"]]))
        inline = [t for t in MarkdownIt().enable("table").parse(markdown) if t.type == "inline"]
        assert [(part.type, part.content) for part in inline[3].children] == [("text", cell)]


@given(st.text())
def test_no_csv_cell_is_a_formula(text):
    for cell in (text, *(start + text + "(" for start in "=+-@\t")):
        written = to_csv(pd.DataFrame([[cell, "-1.5e-03"]], columns=[cell, "b"], dtype=object))
        (heading, _), (read, number) = csv.reader(io.StringIO(written, newline=""))
        assert heading == read
        assert read.removeprefix("'") == cell.replace("\r", "\n").removeprefix("'")
        assert number == "-1.5e-03"
        assert not (cell.endswith("(") and read.startswith(tuple("=+-@\t")))


def test_latex_special_characters_are_escaped():
    line = to_latex(Table("t", ["a"], [[r"[5%] $x_1$ & \y{} -- ±"]])).splitlines()[7].strip()
    assert line == r"{[}5\%{]} \$x\_1\$ \& \textbackslash{}y\{\} -{}- $\pm$ \\"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_table_compiles(tmp_path):
    everything = "".join(map(chr, range(33, 127))) + " ± ≤ – × − é"
    table = to_latex(Table(NASTY, ["*a", "b"], [["[x]", everything], [NASTY, "1"]], everything))
    document = rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "t.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout


@given(st.text(), st.text())
def test_names_give_safe_and_distinct_files(first, second):
    assert not set(file_stem(first)) & set("/\\.: ")
    assert (file_stem(first) == file_stem(second)) == (first == second)


def test_a_runs_name_reaches_every_format_as_text(pagnn):
    flags = [f"--run.name={NASTY}", "--run.experiment=../up"]
    pagnn("test", "--config=precoding/wiener", *SMALL, *flags)
    assert NASTY in pagnn("report", "--output=out").out
    files = {path.suffix: path for path in Path("out").iterdir()}
    assert csv_rows(files[".csv"])[0]["name"] == "'" + NASTY
    assert r"50\% a\_b \& c\textbar{}d" in files[".tex"].read_text()
    assert r"a\_b \& c\|d \<b\>" in files[".md"].read_text()
    assert (files[".png"].read_bytes()[1:4], files[".pdf"].read_bytes()[1:4]) == (b"PNG", b"PDF")


def test_a_heat_map_is_the_attention_matrix():
    attention, array = randomized(PositionalAttention(3)), UniformArray(3, rows=2)
    expected = attention.matrix(array).abs().mean(0)
    torch.testing.assert_close(attention_strength(attention, array), expected)


def test_every_pagnn_run_logs_heat_maps_and_no_other_does(pagnn):
    pagnn("fit", "--config=estimation/pagnn", *TINY)
    pagnn("test", "--config=precoding/pagnn", "--weights=pagnn", *SMALL)
    pagnn("fit", "--config=precoding/gnn-2d", *TINY)
    client, made = runs()
    files = [[file.path for file in client.list_artifacts(run.info.run_id)] for run in made]
    assert ["attention.png" in names for names in files] == [True, True, False]
