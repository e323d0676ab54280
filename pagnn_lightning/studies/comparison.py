"""The report on runs that belong to no study."""

from mlflow.entities import Run

from pagnn_lightning.studies.figures import Dot, ranking_figure
from pagnn_lightning.studies.quantities import RECORDED, Scoring
from pagnn_lightning.studies.report import Report
from pagnn_lightning.studies.tables import Table, to_csv, with_error
from pagnn_lightning.tasks.description import OPTIMIZATION
from pagnn_lightning.tracking.run import CHANGED

LINK = ("antennas", "users", "uplink_snr_db", "downlink_snr_db")
_OF_THE_METHOD = ("task", "method", "parameters", "policy.", "range.")
_OF_ITS_TUNING = (
    *("learning_rate", "warmup_fraction", "equal_power_fraction", *OPTIMIZATION),
    *("val_check_interval", "checkpoint_step"),
)


def compare(experiment: str, scoring: Scoring, runs: list[Run]) -> Report:
    """A setting gets a column if the runs differ in it, and otherwise goes in the caption."""
    task = "recordings" if scoring in RECORDED else scoring.task
    runs = sorted(runs, key=lambda run: scoring.rank(run.data.metrics[scoring.metric]))
    values: dict[str, set[str]] = {}
    for run in runs:
        for key, value in _params(run).items():
            if not key.startswith((*_OF_THE_METHOD, *_OF_ITS_TUNING)):
                values.setdefault(key, set()).add(value)
    settings = ["method", *sorted(key for key in values if len(values[key]) > 1), "parameters"]
    settings[-1:-1] = _telling_apart(runs, settings)
    shared = [f"{key} {min(values[key])}" for key in LINK if len(values.get(key, ())) == 1]
    listed = list(dict.fromkeys([*settings, *(key for key in (*LINK, "seed") if key in values)]))
    named = ["name"] * any(map(_was_named, runs))

    rows, lines, dots = [], [["name", *listed, *scoring.keys, "run_id"]], []
    for run in runs:
        scores, params = run.data.metrics, _params(run) | {"name": run.info.run_name}
        cells = [with_error(scores[key], scores.get(f"{key}_stderr")) for key in scoring.headings]
        rows.append([*(params.get(key, "") for key in [*named, *settings]), *cells])
        rows[-1].append(run.info.run_id[:8])
        lines.append([params.get(key, "") for key in ["name", *listed]])
        lines[-1] += [*(str(scores.get(key, "")) for key in scoring.keys), run.info.run_id]
        score, stderr = (scores.get(key, 0) for key in scoring.keys[:2])
        dots.append(Dot(params["name"], params.get("method", ""), score, stderr))

    title = experiment if experiment == task else f"{experiment}: {task}"
    columns = [*named, *settings, *scoring.headings.values(), "run"]
    table = Table(title, columns, rows, ", ".join(shared), len(named) + len(settings))
    name = experiment if experiment == task else f"{experiment}-{task}"
    return Report(name, to_csv(lines), [table], ranking_figure(title, scoring, dots))


def _telling_apart(runs: list[Run], shown: list[str]) -> list[str]:
    """The fewest further parameters, taken in turn, after which no two unlike runs read alike."""
    params = [_params(run) for run in runs]

    def distinct(keys: list[str]) -> int:
        return len({tuple(each.get(key) for key in keys) for each in params})

    # Where some weights are given and others trained, their rows always say which.
    added = [key for key in ("weights", "steps") if any("weights" in each for each in params)]
    added = [key for key in added if key not in shown and distinct([key]) > 1]
    for key in dict.fromkeys(key for each in params for key in each):
        if distinct([*shown, *added, key]) > distinct([*shown, *added]):
            added.append(key)
    return added


def _params(run: Run) -> dict[str, str]:
    return {key: run.data.tags.get(CHANGED + key, value) for key, value in run.data.params.items()}


def _was_named(run: Run) -> bool:
    return not run.info.run_name.startswith(f"{run.data.params.get('method')} N=")
