"""The guides to training do what they say."""

import csv
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import pagnn_lightning
from tests.cluster.tools import free_port
from tests.docs.pages import BRIEF, DOCS, assert_parses, blocks, commands, follow
from tests.helpers import draw, runs

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")


def scores(name):
    """That metric of each run that has it, from the first run on."""
    ordered = sorted(runs()[1], key=lambda run: run.info.start_time)
    return [run.data.metrics[name] for run in ordered if name in run.data.metrics]


@pytest.mark.slow
def test_training(pagnn, monkeypatch):
    monkeypatch.setattr("pagnn_lightning.cli.ui.serve", lambda *_: 0)

    def on_a_free_port(*words):
        return pagnn(*words, *([f"--port={free_port()}"] if words == ("ui",) else []))

    report = follow("guides/training.md", on_a_free_port).outcomes[2].out
    assert "pagnn-complex" in report
    assert "wiener" in report
    assert scipy.io.loadmat("precoders.mat")["precoder"].shape == (8, 16, 8)
    assert len(scores("test/sgcs")) == 1


def test_python(pagnn, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "")  # MLFlowLogger sets it, and this undoes that.
    shutil.copy("mlruns/mlflow.db", "mlflow.db")
    names = follow("guides/python.md", pagnn).names
    assert 0.7 * names["bound"].mean() < names["learned"].mean() < names["bound"].mean()


@pytest.mark.slow
@pytest.mark.usefixtures("commands")
def test_studies(pagnn):
    followed = follow("guides/studies.md", pagnn)
    assert "12 runs" in followed.outcomes[0].out
    assert {path.suffix for path in Path("results").iterdir()} >= {".csv", ".md", ".tex", ".pdf"}
    assert set(followed.names["table"]["method"]) == {"wiener", "wmmse-outdated"}
    assert Path("users.pdf").read_bytes().startswith(b"%PDF")


def test_controls(pagnn):
    names = follow("guides/controls.md", pagnn, flags=[]).names
    client, (run,) = runs()
    rates = client.get_metric_history(run.info.run_id, "lr-AdamW")
    assert [point.value for point in rates] == pytest.approx([3e-3, 3e-4])
    assert run.data.metrics["train/gradient_norm"] > 0
    assert run.data.metrics["val/sum_rate"] > 6  # Untrained, it has about 2.

    logged = names["trainer"].callback_metrics
    assert float(logged["lr-AdamW"]) == pytest.approx(3e-3 * math.sin(math.pi / 200) ** 2)
    assert logged["train/gradient_norm"] > 0
    assert logged["val/sum_rate"] > 6


@pytest.mark.slow
def test_clusters(pagnn):
    follow("guides/clusters.md", pagnn)
    assert Path("mlruns/long/last.ckpt").exists()
    for _, *words in commands(blocks("guides/clusters.md", "sh")[1]):
        assert_parses(pagnn, *words)


@pytest.mark.slow
def test_deployment(pagnn):
    followed = follow("guides/deployment.md", pagnn, flags=[])
    assert "test/sum_rate" in followed.outcomes[-1].out
    assert (followed.names["precoder"] ** 2).sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_own_network(pagnn):
    follow("guides/own-network.md", pagnn, flags=["--data.test_samples=200"])
    untrusting = pagnn("test", "--ckpt_path=mlruns/mine/best.ckpt", check=False)
    untrusting.assert_refused("my_network.AngleGate", "--trust_checkpoint")

    (mse,) = scores("test/mse")
    assert mse < 0.08  # LMMSE has 0.089.
    batch = draw("estimation", 200, antennas=16)
    options = {"model": "mlruns/mine/best.ckpt", "trust": True, "channel_power": 1}
    estimate = pagnn_lightning.estimate(batch.observation.srs, 0.1, **options)
    error = pagnn_lightning.radio.squared_error(batch.truth.channel, estimate).mean()
    assert error == pytest.approx(mse, rel=1e-3)

    assert scores("test/sum_rate")[0] > 1.1 * scores("test/baseline_sum_rate")[0]
    assert 1 / 16 < scores("test/peak_power")[0] < 1


def test_own_objective(pagnn):
    follow("guides/own-objective.md", pagnn)
    assert len(scores("test/geometric_mean_rate")) == len(scores("test/energy_efficiency")) == 1
    _, amplifiers, efficient = scores("test/transmit_power")
    assert efficient < 0.5 < 0.95 < amplifiers < 1.001

    halves = (np.abs(np.load("precoders.npy")) ** 2).reshape(8, 2, -1).sum(2)
    assert (halves < [0.7001, 0.3001]).all()
    assert halves[:, 0].max() > 0.5


def test_own_channel_model(pagnn):
    follow("guides/own-channel-model.md", pagnn)
    assert scores("test/baseline_mse") == pytest.approx([0.1], rel=0.2)


def test_fewer_pilots(pagnn):
    followed = follow("guides/fewer-pilots.md", pagnn, flags=[*BRIEF, "--data.test_samples=200"])
    # Two bits give the entries ±1/2 and ±j/2, and each row has one subarray.
    is_connected = np.tile(np.kron(np.eye(8), np.ones(4)), (2, 1))
    np.testing.assert_allclose(16 * followed.names["pilots"] ** 4, is_connected, atol=1e-5)
    # LS has the noise at half of the antennas, and nothing of the others.
    assert scores("test/baseline_mse")[1] == pytest.approx(0.1 / 2 + 1 / 2, rel=0.15)


def test_hybrid(pagnn):
    follow("guides/hybrid.md", pagnn)
    parts = np.load("hybrid.npz")
    np.testing.assert_allclose(parts["analog"] @ parts["digital"], parts["precoder"], atol=1e-5)
    np.testing.assert_allclose(parts["analog"] ** 8, 1, atol=1e-4)


def test_the_other_links_train_and_their_rivals_beat_the_baseline(pagnn):
    follow("guides/fdd.md", pagnn)
    follow("guides/surface.md", pagnn)
    follow("guides/cell-free.md", pagnn)
    rates, baselines = np.array(scores("test/sum_rate")), scores("test/baseline_sum_rate")
    assert len(rates) == 6
    assert (rates > 0.95 * np.array(baselines))[1::2].all()


def example_study(pagnn, name, *flags):
    """Each method's first score in a study that a guide links to."""
    shutil.copy(DOCS / f"examples/{name}.py", ".")
    study = (DOCS / f"examples/{name}.yaml").read_text()
    Path(f"{name}.yaml").write_text(study.replace("[10, 20]", "[10]"))  # Half the time.
    brief = ["--trainer.max_steps=40", "--data.val_samples=20"]
    pagnn("study", f"{name}.yaml", "--results=results", *brief, *flags)
    (table,) = Path("results").glob("*.csv")
    rows = list(csv.DictReader(table.read_text().splitlines()))
    metric = next(key for key in rows[0] if key.startswith("test/"))
    return {row["method"]: float(row[metric]) for row in reversed(rows)}


@pytest.mark.slow
@pytest.mark.usefixtures("commands")
def test_the_study_of_energy_efficiency(pagnn):
    found = example_study(pagnn, "energy", "--data.test_samples=40")
    assert found["wmmse-perfect"] > found["adaptive"] > found["wiener"]
    assert min(found["wiener"], found["pagnn-complex"]) > 1.3 * found["wiener at full power"]


@pytest.mark.slow
@pytest.mark.usefixtures("commands")
def test_the_study_of_near_users(pagnn):
    found = example_study(pagnn, "near_field", "--data.test_samples=100", "--data.batch_size=4")
    assert found["complex near"] < 0.1  # That of the SRS itself.
    assert found["spatial near"] != found["pagnn-spatial"]


def test_the_readme(pagnn):
    names = {}
    exec(blocks("../README.md", "python")[0], names)
    removed = (names["srs"] - names["channel"]).abs().square().mean()
    assert 0.02 < removed < 0.06  # Most of the noise, whose power is 0.05, and no channel.
    rates = pagnn_lightning.radio.sum_rate(names["batch"].truth.channel, names["precoder"], 0.1)
    assert rates.mean() > 19

    _, fit, report = commands(blocks("../README.md", "sh")[1])
    pagnn(*fit[1:], *BRIEF)
    assert "pagnn-complex" in pagnn(*report[1:]).out
