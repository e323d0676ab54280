"""Choosing among a search's trials, by their validations alone."""

from mlflow import MlflowClient
from mlflow.entities import Run

from pagnn_lightning.runs.record.run import BEST_STEP
from pagnn_lightning.studies.jobs import Job


def best_candidate(
    client: MlflowClient, search: Job, metric: str, finished: dict[str, Run]
) -> Job | None:
    """The test whose trial has the best score, or None if all have diverged.

    The score is the study's ``metric`` if validation has that, and otherwise the task's monitor.
    """
    ranked = []
    for place, candidate in enumerate(search.candidates):
        trial = finished[candidate.trial]
        name = metric if f"val/{metric}" in trial.data.metrics else candidate.monitor
        if trial.info.status == "FINISHED" and f"val/{name}" in trial.data.metrics:
            score = _score_of_best_checkpoint(client, trial, f"val/{name}")
            higher_is_better = candidate.quantities[name]["higher_is_better"]
            ranked.append((-score if higher_is_better else score, place))
    if not ranked:
        return None
    _, best_place = min(ranked)
    return search.candidates[best_place]


def _score_of_best_checkpoint(client: MlflowClient, run: Run, key: str) -> float:
    """A run with no checkpoint has only been validated once."""
    history = sorted(client.get_metric_history(run.info.run_id, key), key=lambda m: m.timestamp)
    by_steps_done = {point.step + 1: point.value for point in history}  # Logged steps count from 0.
    return by_steps_done[int(run.data.tags.get(BEST_STEP, max(by_steps_done)))]
