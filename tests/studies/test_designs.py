"""Flags that move together, training in another setting, and searches."""

import shutil
from pathlib import Path

import pytest

from tests.helpers import runs
from tests.studies.tools import TINY, csv_rows, nested, write_study

FLAGS = [f"--{flag}={value}" for flag, value in TINY.items()]


def latest_rate():
    return runs()[1][-1].data.metrics["test/sum_rate"]


def test_one_model_from_another_channel_is_tested_at_every_point(pagnn, commands):
    sweep = {"data.uplink_snr_db": [0, 20], "data.downlink_snr_db": [5, 15]}
    moved = {"config": "gnn-2d", "train_at": {"data.source": "Rayleigh", "data.speed_kmh": 1}}
    pagnn("study", write_study(methods=[moved], sweep=sweep))
    assert commands == ["fit", "test", "test"]
    rows = csv_rows()
    points = [(row["uplink_snr_db"], row["downlink_snr_db"]) for row in rows]
    assert points == [("0", "5"), ("20", "15")]

    plain = ["--config=precoding/gnn-2d", *FLAGS]
    pagnn("fit", *plain, "--data.source=Rayleigh", "--data.speed_kmh=1", "--run.dir=plain")
    link = ["--data.uplink_snr_db=20", "--data.downlink_snr_db=15"]
    pagnn("test", *plain, "--weights=plain/best.ckpt", *link)
    assert runs()[1][-1].data.params["source"] == "SalehValenzuela"
    assert float(rows[1]["test/sum_rate"]) == pytest.approx(latest_rate(), rel=1e-5)


def test_a_search_validates_every_trial_and_tests_the_winner_alone(pagnn, commands):
    grid = {"model.learning_rate": [1e-6, 0.03], "model.policy.width": [4, 8]}
    pagnn("study", write_study(methods=[{"config": "gnn-2d", "search": grid}], sweep=None))
    assert commands == ["fit"] * 4 + ["test"]
    *trials, tested = nested()[1]
    assert not any(key.startswith("test/") for trial in trials for key in trial.data.metrics)
    best = max(trials, key=lambda trial: trial.data.metrics["val/sum_rate"])
    assert tested.data.tags["trained_in"] == best.info.run_id
    (row,) = csv_rows()
    assert row["chosen"] == best.data.tags["study.trial"]

    winner = [f"--model.{key}={best.data.params[key]}" for key in ("learning_rate", "policy.width")]
    pagnn("fit", "--config=precoding/gnn-2d", *FLAGS, *winner, "--then_test")
    assert float(row["test/sum_rate"]) == pytest.approx(latest_rate(), rel=1e-5)
    pagnn("study", "mine.yaml")
    assert (len(commands), csv_rows()) == (5, [row])


@pytest.mark.parametrize("lost", ["its folder", "its best checkpoint"])
def test_a_winner_whose_checkpoint_is_lost_is_trained_once_more(pagnn, commands, lost):
    def run_at(*users):
        commands.clear()
        search = {"model.learning_rate": [1e-6, 0.03]}
        method = {"config": "gnn-2d", "train_at": 2, "search": search}
        pagnn("study", write_study(methods=[method], sweep={"data.users": list(users)}))
        return csv_rows()

    (before,) = run_at(2)
    runs()[0].delete_run(nested()[1][-1].info.run_id)
    for checkpoint in list(Path("mlruns").rglob("best.ckpt")):
        checkpoint.unlink()
    if lost == "its folder":
        shutil.rmtree("mlruns/jobs")
    (after,) = run_at(2)
    assert commands == ["fit", "test"]
    assert (after["chosen"], after["test/sum_rate"]) == (before["chosen"], before["test/sum_rate"])
    run_at(2, 3)
    assert commands == ["test"]


def test_a_trial_that_diverges_has_lost(pagnn, commands, at_step):
    at_step(2, lambda loss: loss * float("nan"))
    method = {"config": "gnn-2d", "search": {"model.learning_rate": [0.03, 1e-6]}}
    pagnn("study", write_study(methods=[method], sweep=None))
    assert csv_rows()[0]["chosen"] == "learning_rate=1e-06"


def test_a_classical_method_is_tuned_in_the_same_way(pagnn, commands):
    method = {"config": "wmmse-perfect", "search": {"model.policy.iterations": [0, 20]}}
    pagnn("study", write_study(methods=[method], sweep=None))
    assert commands == ["validate", "validate", "test"]
    assert csv_rows()[0]["chosen"] == "policy.iterations=20"
