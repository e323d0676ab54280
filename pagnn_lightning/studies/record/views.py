"""A study's saved views in MLflow's UI, and the links that lead to them.

The format of a view is not documented, and the browser test guards it.
"""

import json
from contextlib import suppress
from itertools import product
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Experiment, Run
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID, MLFLOW_RUN_NOTE

from pagnn_lightning.runs.record.measurements import COST
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.record.curves import CURVE_OF, Chart, log_curves
from pagnn_lightning.studies.record.versions import POINT, study_key
from pagnn_lightning.studies.reports.costs import USUAL_COSTS
from pagnn_lightning.studies.reports.figures import score_scale
from pagnn_lightning.studies.reports.report import Report
from pagnn_lightning.studies.reports.results import Row, curves_of
from pagnn_lightning.studies.reports.tables import markdown_text, to_html, to_markdown

TABLES = "tables.html"  # An artifact of the parent run.
_TRAINING_PAGES = "workflowType=machine_learning"  # Without it MLflow opens its GenAI pages.
MAX_BAR_CHARTS = 12  # A view is one tag, of limited length.
MAX_IN_LEGEND = 10
MAX_NOTE = 5000
_VIEW = "mlflow.sharedViewState."


def links(parent: Run, address: str = "") -> dict[str, str]:
    """The links to a study's views, in the UI at that address or else in the one showing them."""
    page, key = f"{address}#/experiments/{parent.info.experiment_id}/runs", study_key(parent)
    return {
        "Chart": f"{page}?viewStateShareKey=chart-{key}&compareRunsMode=CHART&{_TRAINING_PAGES}",
        "Runs": f"{page}?viewStateShareKey=runs-{key}&{_TRAINING_PAGES}",
        "Tables": f"{page}/{parent.info.run_id}/artifacts/{TABLES}?{_TRAINING_PAGES}",
    }


def show(
    client: MlflowClient,
    parent: Run,
    versions: list[Run],
    study: Study,
    rows: list[Row],
    report: Report,
) -> None:
    """Bring all that a study's links lead to up to date. ``versions`` are its parent runs."""
    experiment = client.get_experiment(parent.info.experiment_id)
    chart = Chart(study, is_alone=experiment.name == parent.info.run_name)
    log_curves(client, parent, versions, chart, rows)
    note = description_of(parent, report)
    if note != parent.data.tags.get(MLFLOW_RUN_NOTE):
        client.log_text(parent.info.run_id, to_html(report.tables), TABLES)
        client.set_tag(parent.info.run_id, MLFLOW_RUN_NOTE, note)

    key, name = study_key(parent), parent.info.run_name
    described = experiment.tags.get(MLFLOW_RUN_NOTE, "")
    tags = {
        f"{_VIEW}chart-{key}": _saved(f"Chart of {name}", parent, _chart(chart, key, rows)),
        f"{_VIEW}runs-{key}": _saved(f"Runs of {name}", parent, _table(study, parent)),
        MLFLOW_RUN_NOTE: _with_links(described, parent, chart),
    }
    for tag, value in tags.items():
        if experiment.tags.get(tag) != value:
            client.set_experiment_tag(experiment.experiment_id, tag, value)
    _delete_released_views(client, experiment, versions)


def _delete_released_views(
    client: MlflowClient, experiment: Experiment, versions: list[Run]
) -> None:
    """Release 0.1.0 saved views for each version, whose curves have now been replaced."""
    for version, kind in product(versions, ("chart", "runs")):
        tag = f"{_VIEW}{kind}-{version.info.run_id}"
        if tag in experiment.tags:
            with suppress(MlflowException):  # An old server can't delete a tag.
                client.delete_experiment_tag(experiment.experiment_id, tag)


def description_of(parent: Run, report: Report) -> str:
    """The parent run's description: the links, and as many whole tables as fit."""
    note, if_cut_short = f"{_linked(parent)}\n\n", f"\nThe artifact {TABLES} has all the tables."
    for table in report.tables:
        text = to_markdown(table, padding="&emsp;") + "\n"  # MLflow leaves no space between cells.
        if len(note + text + if_cut_short) > MAX_NOTE:
            return note + if_cut_short
        note += text
    return note


def _linked(parent: Run) -> str:
    return " · ".join(f"[{name}]({link})" for name, link in links(parent).items())


def _with_links(described: str, parent: Run, chart: Chart) -> str:
    """An experiment's description, with one paragraph that leads to the study. The rest stays."""
    title = markdown_text(chart.study.heading)
    paragraph = f"{title}: {_linked(parent)}"
    if chart.step_factor:
        paragraph += f" (a chart's Step is {markdown_text(chart.step_name)})"
    paragraphs = described.split("\n\n") if described else []
    others = [text for text in paragraphs if links(parent)["Chart"] not in text]
    longer = "\n\n".join([*others, paragraph])
    if paragraph in paragraphs or len(longer) > MAX_NOTE:
        return described
    return longer


def _saved(name: str, parent: Run, view: dict[str, Any]) -> str:
    """A view as MLflow saves one, so that its Views menu lists it."""
    state = json.dumps({"runsHiddenMode": "SHOW_ALL", "autoRefreshEnabled": True} | view)
    moment = parent.info.start_time
    return json.dumps({"name": name, "createdAt": moment, "updatedAt": moment, "state": state})


def _table(study: Study, parent: Run) -> dict[str, Any]:
    """The view of the study's runs, best first."""
    columns = [f"metrics.`{key}`" for key in study.scoring.keys]
    columns += [f"params.`{name}`" for name in ("curve", study.parameter, "seed") if name]
    columns += [f"tags.`{COST}{name}`" for name in USUAL_COSTS]
    is_nested = f"tags.`{MLFLOW_PARENT_RUN_ID}` = '{parent.info.run_id}'"
    # In any order but that of the dates, MLflow lists nested runs without a click on their parent.
    return {
        "searchFilter": f"{is_nested} AND tags.`{POINT}` != ''",
        "selectedColumns": columns,
        "orderByKey": columns[0],
        "orderByAsc": not study.scoring.higher_is_better,
    }


def _chart(chart: Chart, key: str, rows: list[Row]) -> dict[str, Any]:
    """The view of the study's curves: one chart of lines, or bars for each swept value."""
    study = chart.study
    if chart.step_factor:
        cards, heading = [_lines(chart, rows)], f"{study.scoring.heading} against {chart.step_name}"
    else:
        cards, heading = _bars(chart), study.scoring.heading
    section = {"uuid": "study", "name": heading, "display": True}
    section |= {"isReordered": True, "columns": min(len(cards), 2), "cardHeight": 480}
    placed = {"metricSectionId": "study", "deleted": False, "isGenerated": False}
    return {
        "searchFilter": f"tags.`{CURVE_OF}` = '{key}'",
        "compareRunSections": [section],
        "compareRunCharts": [card | placed | {"uuid": f"c{n}"} for n, card in enumerate(cards)],
        "isAccordionReordered": True,
        # The legend has two lines, and needs the list's room. With more, the list is the legend.
        "runListHidden": bool(chart.step_factor) and len(study.methods) <= MAX_IN_LEGEND,
    }


def _lines(chart: Chart, rows: list[Row]) -> dict[str, Any]:
    study = chart.study
    return {
        "type": "LINE",
        "metricKey": chart.key(),
        "selectedMetricKeys": [chart.key()],
        "scaleType": score_scale(study, curves_of(study, rows)),
        "xAxisKey": "step",
        "xAxisScaleType": "log" if study.is_logarithmic else "linear",
        "useGlobalXaxisKey": False,
        "displayPoints": True,
        "lineSmoothness": 0,
    }


def _bars(chart: Chart) -> list[dict[str, Any]]:
    texts = chart.study.texts[:MAX_BAR_CHARTS]
    return [{"type": "BAR", "metricKey": chart.key(text)} for text in texts]
