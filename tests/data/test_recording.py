"""Training and scoring on SRS whose true channels are unknown."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from pagnn_lightning import InputError, load, policies
from pagnn_lightning.data import EstimationData, PrecodingData, SimulatedRecording, Split, SRSFile
from pagnn_lightning.data.stream import Shard, TrainingStream
from pagnn_lightning.policies.observation import Recorded
from pagnn_lightning.policies.posterior import Estimate, Prediction
from pagnn_lightning.radio import squared_error
from pagnn_lightning.tasks import EstimationTask, PrecodingTask
from pagnn_lightning.tasks.channels import sure
from tests.helpers import draw, mismatch, quiet_trainer, runs
from tests.links import LINK

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")

SCALE = 3e-4
AXES = ["sample", "antenna", "user", "subframe", "subcarrier"]
QUICK = ["--trainer.enable_progress_bar=false", "--data.val_samples=8", "--data.test_samples=8"]
FIT = [*QUICK, "--data.batch_size=2", "--trainer.max_steps=2", "--then_test"]


def record(folder, samples=600, **link):
    """A file of SRS in units of its own, and the flags that read it."""
    srs = SCALE * draw("estimation", samples, **link).observation.srs.numpy()
    np.save(path := Path(folder) / "srs.npy", srs)
    flags = {"": "SRSFile", ".path": path, ".axes": ",".join(AXES[: srs.ndim])}
    flags |= {".wideband": srs.ndim == 5, ".noise_power": 0.1 * SCALE**2}
    return str(path), [f"--data.source{key}={value}" for key, value in flags.items()]


def with_probe(batch):
    srs = batch.observation.srs
    probe = batch.observation.noise_power**0.5 * torch.randn_like(srs)
    return replace(batch, truth=Recorded(srs, probe=probe))


@pytest.mark.parametrize("snr_db", [0, 10])
@pytest.mark.parametrize(
    ("method", "link"),
    [("ls", {}), ("lmmse", {}), ("adaptive", {}), ("threshold", LINK | {"subcarriers": 12})],
)
@torch.no_grad()
def test_the_estimated_mse_is_the_true_one(method, link, snr_db):
    batch = draw("estimation", 1000, **{"antennas": 16, "uplink_snr_db": snr_db} | link)
    task = EstimationTask(load(method, "estimation"))
    decision = task(batch.observation)
    (estimated,) = task.scores(with_probe(batch), decision)["estimated_mse"]
    true = squared_error(batch.truth.channel, decision).mean()
    stderr = estimated.std() / len(estimated) ** 0.5
    assert abs(estimated.mean() - true) < 3 * stderr < 0.2 * true


def test_a_gain_learns_wieners_value_at_the_probed_noise_and_the_variance_its_error():
    batch, gain = draw("estimation", 3000, antennas=16, uplink_snr_db=0), torch.tensor(0.9)
    recorded, log_variance = with_probe(batch).truth, torch.tensor(0.0)
    optimizer = torch.optim.SGD([gain.requires_grad_(), log_variance.requires_grad_()], 0.1)
    for _ in range(100):
        estimates = [gain * seen.srs for seen in sure.probed(batch.observation, recorded, 0.5)]
        error = sure.unbiased_error(estimates, recorded, 1.0, 0.5)
        optimizer.zero_grad()
        Estimate(estimates[0], log_variance.exp().expand_as(error[:, :1])).loss_from(
            error
        ).backward()
        optimizer.step()
    assert gain.item() == pytest.approx(1 / (1 + 1.25), abs=0.015)
    assert log_variance.exp().item() == pytest.approx(1.25 / (1 + 1.25), abs=0.025)


def test_the_likelihood_of_a_later_sounding_is_that_of_the_channel():
    channel = torch.randn(20_000, 2, 1, 1, dtype=torch.cfloat)
    belief = Prediction(
        0.5 * channel, 0.3 * torch.eye(2, dtype=torch.cfloat).expand(20_000, 1, 2, 2)
    )
    recorded = channel + 0.2**0.5 * torch.randn_like(channel)
    for blur in (0.05, 0.5):
        expected = float(belief.loss(channel, max(blur, 0.2)))
        assert float(belief.loss(recorded, blur, 0.2)) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("stated", [{}, {"noise_power": 0.1 * SCALE**2}, {"snr_db": 10}], ids=str)
def test_a_recording_is_scaled_to_its_channel_and_gets_no_more_noise(tmp_path, stated):
    path, _ = record(tmp_path, antennas=32)
    data = EstimationData(source=SRSFile(path, **stated), srs_repetitions=4)
    assert data.setting.noise_power == pytest.approx(0.1, rel=0.1)
    assert ("measured" in data.source.account()) == (not stated)
    batch = next(iter(data.test_dataloader()))
    assert torch.equal(batch.observation.srs, batch.truth.channel)
    whole = np.load(path).reshape(600, 32)
    directions = whole / np.linalg.norm(whole, axis=1, keepdims=True)
    first = batch.observation.srs[0].flatten().numpy()
    assert abs(directions.conj() @ first).max() == pytest.approx(np.linalg.norm(first), rel=1e-5)
    strength = data.source.covariance(data.setting.array).diagonal().real.mean()
    assert float(strength) == pytest.approx(1, abs=0.04)  # It would be 1.1 with the noise.


def test_a_frozen_sample_keeps_its_noise_and_gets_a_new_probe():
    data = EstimationData(source=SimulatedRecording(), antennas=8, train_samples=1, seed=0)
    stream = TrainingStream(data, 1, Shard())
    assert torch.equal(stream[0].observation.srs, stream[1].observation.srs)
    assert mismatch(stream[0].truth.probe, stream[1].truth.probe) > 0.5
    assert torch.equal(stream[1].truth.probe, stream[1].truth.probe)


def test_plain_lightning_validates_on_the_recording_and_learns():
    data = EstimationData(
        source=SimulatedRecording(), antennas=16, val_samples=50, test_samples=300
    )
    task = EstimationTask(policies.PAGNNEstimator(width=8, layers=3, skip=True, batch_norm=False))
    trainer = quiet_trainer(max_steps=150)
    trainer.fit(task, data)
    assert task.monitor == "val/estimated_mse"
    assert {key for key in trainer.callback_metrics if "val" in key} == {
        task.monitor,
        f"{task.monitor}_stderr",
    }
    assert trainer.test(task, data, verbose=False)[0]["test/mse"] < 0.07  # LMMSE has 0.087.
    task.fit_to(EstimationData(antennas=16))
    assert task.monitor == "val/mse"


@torch.no_grad()
def test_the_rate_on_a_recording_ranks_precoders_and_stays_below_the_true_one():
    recorded, true = (
        next(iter(PrecodingData(**source).fixed_set(Split.VAL)))
        for source in ({"source": SimulatedRecording()}, {})
    )
    rates = []
    for method in ("wmmse-outdated", "wiener", "adaptive"):
        task = PrecodingTask(load(method, "precoding"))
        scores = [task.scores(batch, task(batch.observation)) for batch in (recorded, true)]
        rates.append(float(scores[0]["recorded_sum_rate"][0].mean()))
        assert rates[-1] < scores[1]["sum_rate"][0].mean()
    assert rates == sorted(rates)


@pytest.mark.parametrize(
    ("config", "link", "flags"),
    [
        ("estimation/adaptive", {}, []),
        ("estimation/adaptive-predictor", {"subframes": 4}, []),
        (
            "estimation/wideband-adaptive",
            LINK,
            ["--data.array=upa:2x4x2", "--data.subcarriers=48", "--data.comb=2"],
        ),
        ("precoding/pagnn", {"subframes": 4}, ["--data.users=2"]),
        (
            "precoding/wideband-adaptive",
            LINK | {"subframes": 4},
            ["--data.array=upa:2x4x2", "--data.subcarriers=48", "--data.users=2"],
        ),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_the_command_trains_on_a_recording_and_reports_no_true_metric(pagnn, config, link, flags):
    _, source = record(".", 40, **{"antennas": 16} | link)
    outcome = pagnn("fit", f"--config={config}", *source, *flags, *FIT, "--run.dir=run")
    assert "No true channel is known" in outcome.out
    name = "estimated_mse" if config.startswith("estimation") else "recorded_sum_rate"
    (run,) = runs()[1]
    scores = {key.removesuffix("_stderr") for key in run.data.metrics} - {"train/loss", "epoch"}
    assert scores - {"test/transmit_power"} == {
        f"val/{name}",
        f"test/{name}",
        f"test/baseline_{name}",
    }
    assert f"test/{name}  " in pagnn("test", "--ckpt_path=run/best.ckpt", QUICK[0]).out


def test_methods_are_compared_on_a_recording(pagnn):
    path, source = record(".", 100, antennas=16)
    pagnn("test", "--config=estimation/ls", *source, QUICK[0])
    pagnn("test", "--config=estimation/adaptive", "--weights=adaptive", *source, QUICK[0])
    table = pagnn("report").out
    assert table.index("Estimated MSE") < table.index("adaptive") < table.index(" ls")
    settings = {"data.source": "SRSFile", "data.source.path": path}
    Path("mine.yaml").write_text(f"task: estimation\nmethods: [ls]\nsettings: {settings}")
    pagnn("study", "mine.yaml", check=False).assert_refused("mse needs true channels")


@pytest.mark.parametrize(
    ("command", "config", "flags", "cause"),
    [
        ("test", "estimation/genie-rays", [], "needs the true channel"),
        (
            "fit",
            "estimation/gmm",
            ["--model.policy.components=2", "--data.batch_size=8"],
            "needs true channels",
        ),
        ("test", "precoding/wiener", [], "has one subframe"),
        ("test", "estimation/ls", ["--data.uplink_snr_db=5"], "--data.source.snr_db"),
        ("test", "estimation/ls", ["--data.source.snr_db=5"], "not both"),
        ("test", "estimation/ls", ["--data.source.normalization=user"], "another noise power"),
    ],
)
def test_what_a_recording_cannot_serve_is_named(pagnn, command, config, flags, cause):
    _, source = record(".", 40, antennas=16)
    pagnn(command, f"--config={config}", *source, *flags, *QUICK, check=False).assert_refused(cause)


def test_a_file_with_no_floor_no_noise_or_gaps_is_refused(tmp_path):
    batch, path = draw("estimation", 200, antennas=32), tmp_path / "srs.npy"
    for values, cause in (
        (torch.randn_like(batch.truth.channel), "can't be measured"),
        (batch.truth.channel, "ChannelFile"),
    ):
        np.save(path, values)
        with pytest.raises(InputError, match=cause):
            EstimationData(source=SRSFile(str(path)))
    record(tmp_path, 20, **LINK, users=2, comb=2)
    with pytest.raises(InputError, match="lack subcarriers"):
        EstimationData(
            source=SRSFile(str(path), ",".join(AXES), wideband=True), array=LINK["array"]
        )
