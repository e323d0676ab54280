"""A study's saved views in MLflow's UI: all its methods on one chart, and its runs as a table.

MLflow overlays runs that log the same key, so each method gets a run that holds its curve. The
format of a view is not documented, and the browser test guards it.
"""

import json
import re
import time
from typing import Any

from matplotlib.colors import to_hex
from mlflow import MlflowClient
from mlflow.entities import Metric, Run

from pagnn_lightning.studies.definition import Study
from pagnn_lightning.studies.results import Row, curves_of
from pagnn_lightning.studies.styles import look_of
from pagnn_lightning.tracking.client import search
from pagnn_lightning.tracking.measurements import COST

CURVE_OF = "study.curve_of"  # The id of the study's parent run.
TABLES = "tables.html"  # An artifact of the parent run.
MAX_BAR_CHARTS = 12  # A view is one tag, of limited length.
_VIEW, _KIND = "mlflow.sharedViewState.", "mlflow.experimentKind"


def links(address: str, parent: Run) -> dict[str, str]:
    """To a study's views, in the UI at that address."""
    page, run = f"{address}/#/experiments/{parent.info.experiment_id}/runs", parent.info.run_id
    return {
        "Chart": f"{page}?viewStateShareKey=chart-{run}&compareRunsMode=CHART",
        "Runs": f"{page}?viewStateShareKey=runs-{run}",
        "Tables": f"{page}/{run}/artifacts/{TABLES}",
    }


def has_views(client: MlflowClient, parent: Run) -> bool:
    tags = client.get_experiment(parent.info.experiment_id).tags
    return f"{_VIEW}chart-{parent.info.run_id}" in tags


def publish_views(client: MlflowClient, parent: Run, study: Study, rows: list[Row]) -> None:
    """Bring the curves up to date, and save the views."""
    experiment, run = parent.info.experiment_id, parent.info.run_id
    _log_curves(client, parent, study, rows)
    columns = [f"metrics.`{key}`" for key in study.scoring.keys]
    columns += [f"params.`{name}`" for name in ("curve", study.parameter, "seed") if name]
    columns += [f"tags.`{COST}{name}`" for name in ("flops", "latency_ms", "training_s")]
    # In any order but that of the dates, MLflow lists nested runs without a click on their parent.
    table: dict[str, Any] = {
        "searchFilter": f"tags.`mlflow.parentRunId` = '{run}'",
        "selectedColumns": columns,
    }
    table |= {"orderByKey": columns[0], "orderByAsc": not study.scoring.higher_is_better}
    chart = {"searchFilter": f"tags.`{CURVE_OF}` = '{run}'", **_charts(study)}
    chart |= {"orderByKey": "attributes.start_time", "orderByAsc": True}
    common = {"runsHiddenMode": "SHOW_ALL", "autoRefreshEnabled": True}
    tags = {
        f"{_VIEW}{name}-{run}": json.dumps(common | view)
        for name, view in (("chart", chart), ("runs", table))
    }
    known = client.get_experiment(experiment).tags
    tags[_KIND] = known.get(_KIND, "custom_model_development")  # Or it opens in the GenAI view.
    for key, value in tags.items():
        if known.get(key) != value:
            client.set_experiment_tag(experiment, key, value)


def _score_key(study: Study, text: str) -> str:
    """It is a chart's title: of the curves, or of one value's bars where values are no numbers."""
    key, scale = f"study/{study.scoring.names[0]}", _step_scale(study) or 1
    if study.is_numeric:
        return f"{key} vs {_axis_key(study)}" + f" x {scale}" * (scale > 1)
    place = re.sub(r"[^\w-]+", " ", text).strip()[:60]
    return f"{key}/{study.texts.index(text) + 1} {place}".strip() if study.sweep else key


def _axis_key(study: Study) -> str:
    return re.sub(r"[^\w.-]", "_", study.parameter)


def _step_scale(study: Study) -> int | None:
    """MLflow's only logarithmic axis is that of the steps, so this makes the values whole steps."""
    if not (study.is_numeric and study.is_logarithmic):
        return None
    scales = (10**power for power in range(13))
    fits = (
        s for s in scales if all(abs(v * s - round(v * s)) < 1e-6 * v * s for v in study.values)
    )
    return next((scale for scale in fits if scale * max(study.values) < 2**53), None)


def _charts(study: Study) -> dict[str, Any]:
    if study.is_numeric:
        key, has_steps = _score_key(study, ""), bool(_step_scale(study))
        line = {"type": "LINE", "metricKey": key, "selectedMetricKeys": [key]}
        line |= {"scaleType": study.figure.get("yscale", "linear")}
        line |= {"xAxisKey": "step" if has_steps else "metric"}
        line |= {"xAxisScaleType": "log" if has_steps else "linear"}
        line |= {"selectedXAxisMetricKey": "" if has_steps else _axis_key(study)}
        charts = [line | {"useGlobalXaxisKey": False, "displayPoints": True, "lineSmoothness": 0}]
    else:
        keys = (_score_key(study, text) for text in study.texts[:MAX_BAR_CHARTS])
        charts = [{"type": "BAR", "metricKey": key} for key in keys]
    section = {"uuid": "study", "name": study.title or study.name, "display": True}
    section |= {"isReordered": True, "columns": min(len(charts), 2), "cardHeight": 560}
    placed = {"metricSectionId": "study", "deleted": False, "isGenerated": False}
    return {
        "compareRunSections": [section],
        "compareRunCharts": [chart | placed | {"uuid": f"c{n}"} for n, chart in enumerate(charts)],
        "isAccordionReordered": True,
    }


def _log_curves(client: MlflowClient, parent: Run, study: Study, rows: list[Row]) -> None:
    """A point is logged once all its seeds are done. MLflow can't take one back, so a curve that
    has lost or changed any gets a new run.
    """
    experiment, owner = parent.info.experiment_id, parent.info.run_id
    kept = {
        r.data.params.get("curve"): r
        for r in search(client, f"tags.`{CURVE_OF}` = '{owner}'", [experiment])
    }
    unfinished = {(row.curve, row.value) for row in rows if not row.metrics}
    curves = curves_of(study, [row for row in rows if (row.curve, row.value) not in unfinished])
    for method in study.methods:
        points: set[tuple[str, int, float]] = set()
        for value, text, score in zip(study.values, study.texts, curves[method.label], strict=True):
            if score:
                step = _step(study, value)
                points.add((_score_key(study, text), step, score.mean))
                points |= {(_axis_key(study), step, float(value))} if study.is_numeric else set()
        run = kept.get(method.label)
        logged = _points_of(client, run) if run else set()
        colour = to_hex(look_of(method)["color"])
        if run and not (logged <= points and run.data.tags.get("mlflow.runColor") == colour):
            client.delete_run(run.info.run_id)
            run, logged = None, set()
        if not run and points:
            name = study.figure.get("labels", {}).get(method.label, method.label)
            run = client.create_run(
                experiment, tags={CURVE_OF: owner, "mlflow.runColor": colour}, run_name=name
            )
            client.log_param(run.info.run_id, "curve", method.label, synchronous=True)
            client.set_terminated(run.info.run_id)
        if run and (new := sorted(points - logged)):
            now = int(1000 * time.time())
            metrics = [Metric(key, value, now, step) for key, step, value in new]
            client.log_batch(run.info.run_id, metrics, synchronous=True)


def _step(study: Study, value: Any) -> int:
    if scale := _step_scale(study):
        return round(value * scale)
    return sorted(study.values).index(value) if study.is_numeric else 0


def _points_of(client: MlflowClient, run: Run) -> set[tuple[str, int, float]]:
    histories = (client.get_metric_history(run.info.run_id, key) for key in run.data.metrics)
    return {(point.key, point.step, point.value) for history in histories for point in history}
