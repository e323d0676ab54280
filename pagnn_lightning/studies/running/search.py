"""Choosing among a search's trials, by their validations alone."""

from mlflow import MlflowClient
from mlflow.entities import Run

from pagnn_lightning.runs.record.run import BEST_STEP
from pagnn_lightning.studies.definition.study import Study
from pagnn_lightning.studies.jobs import Job


def best_candidate(
    client: MlflowClient, study: Study, search: Job, finished: dict[str, Run]
) -> Job | None:
    """The test whose trial has the best score, or None if all have diverged.

    The score is the study's metric if validation has that, and otherwise the task's monitor. It is
    that of the checkpoint which the test would take.
    """
    ranked = []
    for place, candidate in enumerate(search.candidates):
        run = finished[candidate.trial]
        names = (study.scoring.names[0], candidate.monitor)
        name = next((name for name in names if f"val/{name}" in run.data.metrics), None)
        if name and run.info.status == "FINISHED":
            history = client.get_metric_history(run.info.run_id, f"val/{name}")
            by_step = {m.step + 1: m.value for m in sorted(history, key=lambda m: m.timestamp)}
            score = by_step[int(run.data.tags.get(BEST_STEP, max(by_step)))]
            ranked.append(
                (-score if candidate.quantities[name]["higher_is_better"] else score, place)
            )
    return search.candidates[min(ranked)[1]] if ranked else None
