"""Paired differences: their intervals on simulated scores, and their way through a study."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from pagnn_lightning.runs.record.measurements import TEST_SCORES, read_columns
from pagnn_lightning.runs.summary import with_error
from pagnn_lightning.studies.reports.details import sample_scores
from pagnn_lightning.studies.reports.differences import difference, sampling_stderr
from pagnn_lightning.tasks.metrics import stderr_of_alike
from tests.helpers import runs
from tests.studies.tools import csv_rows, nested, write_study

TRUE_GAP, SAMPLES, TRIALS = 0.12, 200, 3000


def interval(scores, others, same_seeds):
    sampling = sampling_stderr(scores, others, same_seeds)
    return difference(scores.mean(1), others.mean(1), same_seeds, sampling, scores.shape[1])


def coverage(seeds, other_seeds, seed_spread, same_seeds):
    """Channels differ far more than methods do. A method with one seed has no training."""
    normal, covered = np.random.default_rng(0).normal, 0

    def method(count, channels):
        trained = seed_spread * normal(size=(count, 1)) + 0.2 * normal(size=(count, SAMPLES))
        return channels + 0.5 * normal(size=SAMPLES) + trained * (count > 1)

    for _ in range(TRIALS):
        channels = 3 * normal(size=SAMPLES)
        scores, others = method(seeds, channels) + TRUE_GAP, method(other_seeds, channels)
        found = interval(scores, others, same_seeds)
        covered += abs(found.mean - TRUE_GAP) <= found.half_width
    return covered / TRIALS


@pytest.mark.parametrize(
    ("seeds", "other_seeds", "seed_spread", "same_seeds"),
    [
        (1, 1, 0, True),
        (3, 3, 0, True),
        (3, 3, 0.05, True),
        (5, 5, 0.3, True),
        (5, 1, 0.1, False),
        (3, 5, 0.1, False),
    ],
)
def test_the_interval_covers_the_truth_19_times_in_20(seeds, other_seeds, seed_spread, same_seeds):
    assert 0.93 <= coverage(seeds, other_seeds, seed_spread, same_seeds) <= 0.97


def test_with_one_run_each_it_is_the_paired_t_test():
    scores, others = np.random.default_rng(0).normal(size=(2, 1, 12))
    found = interval(scores, others, same_seeds=True)
    expected = stats.ttest_rel(scores[0], others[0]).confidence_interval()
    assert (found.mean - found.half_width, found.mean + found.half_width) == pytest.approx(expected)


def test_a_study_pairs_its_methods_and_its_csv_keeps_that(pagnn, commands):
    methods = ["wiener", "wmmse-outdated", "gnn-2d"]
    study = write_study(methods=methods, sweep=None, relative_to="wiener")
    said = pagnn("study", study, "--results=results").out
    client, by_curve = runs()[0], {run.data.params["curve"]: run for run in nested()[1]}
    ours, theirs = (
        read_columns(client, by_curve[name].info.run_id, TEST_SCORES)["test/sum_rate"]
        for name in ("wmmse-outdated", "wiener")
    )
    assert ours.mean() == pytest.approx(by_curve["wmmse-outdated"].data.metrics["test/sum_rate"])
    row = csv_rows("results/mine.csv")[1]
    assert float(row["difference"]) == pytest.approx((ours - theirs).mean(), abs=1e-4)
    assert float(row["difference_stderr"]) == pytest.approx(stats.sem(ours - theirs), rel=1e-4)
    assert "‡ is on one seed" in said
    assert "†" not in said

    written = {kind: Path(f"results/mine.{kind}").read_text("utf-8") for kind in ("csv", "md")}
    pagnn("study", study, "--results=results", "--tracking_uri=elsewhere")
    assert written == {kind: Path(f"results/mine.{kind}").read_text("utf-8") for kind in written}
    shutil.rmtree("mlruns/artifacts")
    assert "† is unpaired" in pagnn("study", study).out


def test_repeating_a_sample_does_not_narrow_a_difference():
    scores = np.random.default_rng(0).normal(size=12)
    columns = {"test/mse": scores.repeat(5), "group": np.arange(12).repeat(5)}
    np.testing.assert_allclose(sample_scores(lambda *_: columns, "run", "test/mse"), scores)


def test_a_paired_error_counts_the_windows_of_a_track_as_one(pagnn, commands):
    """Each track stands still, so its windows differ only by their noise."""
    tracks = np.random.default_rng(0).normal(size=(60, 1, 4, 1, 2)) @ [1, 1j]
    np.save("tracks.npy", (tracks * np.linspace(0.2, 2, 60)[:, None, None, None]).repeat(30, 3))
    source = {"source": "ChannelFile", "source.path": "tracks.npy", "test_samples": 1000}
    source |= {"source.axes": "sample,user,antenna,time", "uplink_snr_db": -5}
    settings = {f"data.{key}": value for key, value in source.items()}
    study = {"task": "estimation", "methods": ["ls", "lmmse"], "sweep": None, "relative_to": "ls"}
    said = pagnn("study", write_study(settings=settings, **study), "--results=results").out
    ls, lmmse = (read_columns(runs()[0], run.info.run_id, "test-scores.csv") for run in nested()[1])
    gaps, groups = (
        torch.from_numpy(each) for each in (lmmse["test/mse"] - ls["test/mse"], ls["group"])
    )
    assert len(groups.unique()) < len(groups) / 10
    stated = float(csv_rows("results/mine.csv")[1]["sampling_stderr"])
    assert stated == pytest.approx(float(stderr_of_alike(gaps, groups)), rel=1e-4)
    half_width = stated * stats.t.ppf(0.975, len(groups.unique()) - 1)
    assert with_error(float(gaps.mean()), half_width) in said
    from_the_csv = pagnn("study", "mine.yaml", "--results=results", "--tracking_uri=elsewhere")
    assert with_error(float(gaps.mean()), half_width) in from_the_csv.out
