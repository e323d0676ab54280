"""The code still gives the published figures. Replaying the CSVs would not show a drift."""

import csv

import pytest

from benchmarks.scores import classical_configs, few_samples, flags_for
from benchmarks.table import RESULTS
from pagnn_lightning.checkpoints.shipped import WEIGHTS
from tests.helpers import runs, sampled

pytestmark = pytest.mark.slow

METRICS = {"estimation": "test/mse", "precoding": "test/sum_rate"}


def published(table, **wanted):
    with (RESULTS / table).open(newline="", encoding="utf-8") as lines:
        (row,) = (row for row in csv.DictReader(lines) if wanted.items() <= row.items())
    return row


def measured(task):
    return runs()[1][-1].data.metrics[METRICS[task]]


@pytest.mark.parametrize(
    "path", sampled(sorted(WEIGHTS.iterdir()), every=5), ids=lambda path: path.stem
)
def test_shipped_weights(pagnn, path):
    task = path.stem.partition("-")[0]
    pagnn("test", *(f"--{flag}={value}" for flag, value in flags_for(path).items()))
    score = float(published("shipped-weights.csv", file=path.stem)["score"])
    assert measured(task) == pytest.approx(score, rel=5e-4)


@pytest.mark.exhaustive
def test_a_hundred_steps_of_fine_tuning_keep_what_six_hours_have_learned(pagnn):
    """Even the last step's weights do, and not only the best, which may be the starting ones."""
    pagnn("fit", "--config=precoding/pagnn", "--weights=pagnn", "--trainer.max_steps=100")
    client, (run,) = runs()
    start, end = client.get_metric_history(run.info.run_id, "val/sum_rate")
    assert end.value > start.value - float(
        published("shipped-weights.csv", file="precoding-pagnn-ula")["stderr"]
    )


@pytest.mark.parametrize("config", sampled(classical_configs(), every=6))
def test_classical_methods(pagnn, config):
    task, method = config.split("/")
    if classical_configs()[config]:
        pagnn("test", "--config", config)
        score = published(f"studies/{task}-methods.csv", method=method)[METRICS[task]]
    else:
        flags = (f"--{flag}={value}" for flag, value in few_samples(config).items())
        pagnn("test", "--config", config, *flags)
        score = published("classical-methods.csv", config=config)["score"]
    assert measured(task) == pytest.approx(float(score), rel=2e-4)


@pytest.mark.exhaustive
def test_the_mixture(pagnn):
    pagnn("fit", "--config=estimation/gmm", "--data.antennas=16", "--then_test")
    row = published("studies/estimation-antennas.csv", method="gmm", antennas="16")
    assert measured("estimation") == pytest.approx(float(row["test/mse"]), rel=5e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("task", "antennas", "flags", "tolerance"),
    [("estimation", "16", [], 0.02), ("precoding", "4", ["--data.users=4"], 0.01)],
)
def test_retraining_a_short_row(pagnn, task, antennas, flags, tolerance):
    """Another processor rounds otherwise, which training grows to about a change of seed."""
    pagnn("fit", f"--config={task}/pagnn", f"--data.antennas={antennas}", *flags, "--then_test")
    row = published(f"studies/{task}-antennas.csv", method="pagnn", antennas=antennas)
    assert measured(task) == pytest.approx(float(row[METRICS[task]]), rel=tolerance)
