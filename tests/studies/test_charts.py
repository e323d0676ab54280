"""What a study puts into MLflow for its UI to draw."""

import json
import re
from itertools import combinations
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning.config_files import read_config, shipped_studies
from pagnn_lightning.runs.record.colours import luminance, style
from pagnn_lightning.studies.definition.schema import parse_study
from pagnn_lightning.studies.definition.study import Method, Study
from pagnn_lightning.studies.record.colours import LEAST_DISTANCE, chart_colours
from pagnn_lightning.studies.record.curves import Chart
from pagnn_lightning.studies.reports.palette import distance
from pagnn_lightning.studies.reports.styles import lines_of
from tests.helpers import SMALL, runs
from tests.studies.tools import csv_rows, curves_in_csv, curves_in_mlflow, nested, write_study

DARK_BACKGROUND = "#11171c"


@pytest.mark.parametrize("name", shipped_studies())
def test_the_curves_differ_in_colour_and_show_in_dark_mode(name):
    study = parse_study(read_config(str(shipped_studies()[name])), name)
    colours = list(chart_colours(study.methods).values())
    assert all(distance(*pair) >= LEAST_DISTANCE for pair in combinations(colours, 2))
    contrast = (min(map(luminance, colours)) + 0.05) / (luminance(DARK_BACKGROUND) + 0.05)
    assert contrast >= 3


def test_a_hundred_curves_of_one_method_have_a_hundred_colours():
    methods = [Method("pagnn", "pagnn", train_at=users) for users in range(99)]
    colours = chart_colours([*methods, Method("pagnn", "pagnn")])
    assert len(set(colours.values())) == 100
    assert colours["pagnn"] == style("pagnn")["color"]


@given(st.lists(st.decimals(-1000, 1000, places=4).map(float), min_size=1, max_size=6, unique=True))
def test_the_step_is_the_swept_value_times_the_factor_in_the_title(values):
    chart = Chart(Study("s", "precoding", [], sweep={"data.x": values}), is_alone=True)
    stated = re.search(r" x (\d+)$", chart.key())
    factor = int(stated[1]) if stated else 1
    steps = [round(value * chart.step_factor) for value in values]
    assert [step / factor for step in steps] == pytest.approx(values, rel=1e-6)


def test_fractional_values_are_drawn_with_their_factor(pagnn, commands):
    pagnn("study", write_study(sweep={"data.subframe_s": [0.0005, 0.002]}))
    assert curves_in_mlflow() == curves_in_csv(swept="subframe_s", factor=10000)
    assert "sum_rate vs subframe_s x 10000" in {k for run in runs()[1] for k in run.data.metrics}


def test_two_studies_in_one_experiment_share_no_chart(pagnn, commands):
    for name in ("mine", "other"):
        pagnn("study", write_study(f"{name}.yaml"), "--experiment=both")
    client, everything = runs()
    keys = [
        key for run in everything if "study.curve_of" in run.data.tags for key in run.data.metrics
    ]
    assert sorted(keys) == ["sum_rate vs users in mine", "sum_rate vs users in other"]
    assert client.get_experiment_by_name("both").tags["mlflow.note.content"].count("[Chart]") == 2


def test_an_edited_study_has_only_its_new_curves_and_the_same_link(pagnn, commands):
    def chart_link(**content):
        said = pagnn("study", write_study(**content)).out
        assert curves_in_mlflow() == curves_in_csv()
        return re.search(r"Chart +(\S+)", said)[1]

    first = chart_link(methods=["wiener", "rzf-perfect"])
    client = runs()[0]
    experiment = client.get_experiment_by_name("mine")
    described = f"My own words.\n\n{experiment.tags['mlflow.note.content']}"
    client.set_experiment_tag(experiment.experiment_id, "mlflow.note.content", described)
    assert chart_link(settings={"data.speed_kmh": 3}) == first
    assert chart_link(methods=["wiener", "rzf-perfect"]) == first
    assert len(commands) == 6
    assert client.get_experiment_by_name("mine").tags["mlflow.note.content"] == described


@pytest.mark.parametrize("door", ["ui", "report"])
def test_a_deleted_run_leaves_the_chart_and_the_description_until_restored(
    pagnn, commands, ui, door
):
    def shown():
        ui() if door == "ui" else pagnn("report", "--output=elsewhere")
        parent = nested()[0]
        files = (
            client.download_artifacts(parent.info.run_id, f) for f in ("tables.html", "mine.md")
        )
        texts = [
            parent.data.tags["mlflow.note.content"],
            *(Path(file).read_text() for file in files),
        ]
        return curves_in_mlflow(), [score in text for text in texts]

    pagnn("study", write_study())
    client, whole, first = runs()[0], curves_in_csv(), nested()[1][0].info.run_id
    score = f"{float(csv_rows()[0]['test/sum_rate']):.2f} ±"
    client.delete_run(first)
    assert shown() == ({"wiener": {3: whole["wiener"][3]}}, [False] * 3)
    client.restore_run(first)
    assert shown() == (whole, [True] * 3)
    (curve,) = (run for run in runs()[1] if "study.curve_of" in run.data.tags)
    client.delete_run(curve.info.run_id)
    assert shown() == (whole, [True] * 3)


def test_the_chart_has_the_figures_scale(pagnn, commands):
    for name, sweep, scale in (("wide", [-10, 20], "log"), ("narrow", [9, 10], "linear")):
        study = {"task": "estimation", "methods": ["ls"], "sweep": {"data.uplink_snr_db": sweep}}
        pagnn("study", write_study(f"{name}.yaml", **study))
        tags = runs()[0].get_experiment_by_name(name).tags
        (view,) = (json.loads(text) for key, text in tags.items() if ".chart-" in key)
        assert json.loads(view["state"])["compareRunCharts"][0]["scaleType"] == scale


def test_links_name_the_port_that_the_store_is_served_on(pagnn, commands, ui):
    (port,) = re.findall(r"127.0.0.1:(\d+)", ui().out)
    assert pagnn("study", write_study()).out.count(f"http://127.0.0.1:{port}/#/") == 3


def test_plain_runs_have_their_methods_colours(pagnn):
    for config in ("wiener", "wmmse-outdated", "wiener"):
        pagnn("test", f"--config=precoding/{config}", *SMALL)
    colours = [run.data.tags["mlflow.runColor"] for run in runs()[1]]
    assert colours[0] == colours[2] != colours[1] == style("wmmse-outdated")["color"]


def test_a_figure_parts_two_methods_whose_names_give_them_nearly_one_colour():
    names = ["FP", "FP, 100 starts", "wiener"]
    assert distance(*(style(name)["color"] for name in names[:2])) < 0.1
    looks = lines_of([Method("any.yaml", name) for name in names], in_grey=False)
    first, second, shipped = (look["color"] for look in looks.values())
    assert distance(first, second) > 0.2
    assert (first, shipped) == (style("FP")["color"], style("wiener")["color"])
