"""The guides to the receiver and to users' files do what they say."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import pagnn_lightning
from pagnn_lightning.radio import mimo_rates, sum_rate, wideband_sum_rate
from tests.docs.pages import follow
from tests.helpers import draw, runs

NO_WARNING = pytest.mark.filterwarnings("error::pagnn_lightning.OutOfRangeWarning")
MAY_WARN = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
DOWNLINK_NOISE = 0.1


def scores(name):
    """That metric of each run that has it, from the first run on."""
    return [run.data.metrics[name] for run in runs()[1] if name in run.data.metrics]


def mse(first, second):
    return float((torch.as_tensor(first) - torch.as_tensor(second)).abs().square().mean())


def assert_power_1_on_each_subcarrier(precoder):
    powers = precoder.abs().square().sum((-3, -2))
    torch.testing.assert_close(powers, torch.ones_like(powers), atol=1e-4, rtol=0)


@NO_WARNING
def test_receiver(pagnn):
    names = follow("guides/receiver.md", pagnn).names
    downlink = names["batch"].truth.channel
    uplink = draw("estimation", 20, antennas=16, users=8, subframes=2).truth.channel

    def rate(precoder):
        return float(sum_rate(downlink, torch.as_tensor(precoder), DOWNLINK_NOISE).mean())

    assert names["noise_power"] == pytest.approx(0.05, rel=0.2)
    assert mse(names["channel"], uplink) < 0.5 * mse(names["srs"], uplink)
    assert rate(names["precoder"]) > 1.3 * rate(names["baseline"])
    assert rate(names["transposed"].conj()) == pytest.approx(rate(names["precoder"]), rel=1e-3)
    assert Path("beams.pdf").read_bytes().startswith(b"%PDF")

    estimate = scipy.io.loadmat("channel.mat")["estimate"].transpose(0, 3, 1, 2)
    precoder = scipy.io.loadmat("precoder.mat")["precoder"].transpose(0, 2, 1)
    np.testing.assert_allclose(estimate, names["channel"], atol=1e-3)
    np.testing.assert_allclose(precoder, names["precoder"], atol=1e-3)


@pytest.mark.slow
@MAY_WARN
@pytest.mark.usefixtures("commands")
def test_own_channels(pagnn):
    brief = ["--trainer.max_steps=2", "--data.val_samples=8"]
    channels = follow("guides/own-channels.md", pagnn, flags=brief).names["channels"]
    _, shipped, tuned, *_ = scores("test/mse")
    assert max(shipped, tuned) < 0.05  # LS has 0.1.
    assert scores("test/sum_rate")[0] > scores("test/baseline_sum_rate")[0]

    (table,) = Path("results").glob("*.csv")
    rows = list(csv.DictReader(table.read_text().splitlines()))
    at_0_db = {r["method"]: float(r["test/mse"]) for r in rows if float(r["uplink_snr_db"]) == 0}
    assert len(rows) == 8
    assert at_0_db["ls"] == pytest.approx(1, rel=0.05)
    assert at_0_db["adaptive-shipped"] < at_0_db["lmmse"] < 0.5

    clean = torch.as_tensor(channels[-50:]).mT
    srs = clean + torch.randn_like(clean)
    estimate = pagnn_lightning.estimate(srs, model="mlruns/tuned/best.ckpt")
    assert mse(estimate, clean) < 0.5 * mse(srs, clean)


@MAY_WARN
def test_recordings(pagnn):
    brief = ["--trainer.max_steps=2", "--data.val_samples=8"]
    channels = follow("guides/recordings.md", pagnn, flags=brief).names["channels"]
    adaptive, lmmse = scores("test/estimated_mse")
    assert adaptive < lmmse < 0.1

    estimate = pagnn_lightning.estimate(np.load("srs.npy")[-100:].swapaxes(1, 2), 0.1)
    assert adaptive == pytest.approx(mse(estimate, channels[-100:].swapaxes(1, 2)), rel=0.25)


@NO_WARNING
def test_wideband(pagnn):
    names = follow("guides/wideband.md", pagnn).names
    link = {"array": "upa:2x4x2", "subcarriers": 96, "users": 4, "subframes": 2}
    uplink = draw("estimation", 1, **link).truth.channel
    assert mse(names["channel"], uplink) < 0.02  # The sounded half has a noise of 0.05.
    assert mse(np.load("channel.npy"), uplink[0, :, 0, -1]) < 0.02
    assert_power_1_on_each_subcarrier(names["precoder"])
    assert torch.equal(names["precoder"][..., 0], names["precoder"][..., 11])
    assert scores("test/mse")[1] < 0.3 * scores("test/baseline_mse")[1]


@NO_WARNING
def test_prediction(pagnn):
    names = follow("guides/prediction.md", pagnn).names
    channel = names["batch"].truth.channel
    holding, error = mse(names["srs"][:, :, :, -1:], channel), mse(names["later"], channel)
    assert error < 0.1 * holding
    assert 0.5 < names["variance"].mean() / error < 2
    assert mse(names["between"][:, :, :, 1:], channel) < 0.1 * holding
    assert mse(names["whole_band"], channel) < 0.3 * holding
    assert_power_1_on_each_subcarrier(names["precoder"])


@NO_WARNING
def test_tracker(pagnn):
    names = follow("guides/tracker.md", pagnn).names
    downlink, srs = names["batch"].truth.channel, names["srs"]
    assert mse(names["later"], downlink[0]) < 0.2 * mse(srs[:, :, -1], downlink[0])
    torch.testing.assert_close(names["restored"].predict(horizon=2), names["later"])
    assert mse(names["cell"].predict(), srs[:, 1:, 1]) < 0.5  # Another user's would have 2.

    outdated = pagnn_lightning.precode(srs[None], 0.05, 10, model="rzf", array="upa:2x4x2")
    from_file = torch.as_tensor(np.load("beams.npy")[:, :, -1])
    tracked, filed, rzf = (
        float(wideband_sum_rate(downlink, precoder[None], DOWNLINK_NOISE))
        for precoder in (names["precoder"], from_file, outdated[0])
    )
    assert tracked > 1.2 * rzf
    assert filed == pytest.approx(tracked, rel=0.02)


@pytest.mark.slow
@NO_WARNING
def test_cell(pagnn):
    few = ["--data.test_samples=1", "--data.source.test_users=12"]
    names = follow("guides/cell.md", pagnn, flags=few).names
    precoder, downlink = names["precoder"], names["batch"].truth.channel
    assert precoder.shape == (1, 16, 6, 48)
    assert_power_1_on_each_subcarrier(precoder)
    noise = torch.tensor([1, 0.1, 0.01])
    weak, middle, strong = mimo_rates(
        downlink[0].movedim(-1, 0), precoder[0].movedim(-1, 0), noise[None], 2
    ).mean(0)
    assert 1 < weak < middle < strong

    adaptive, greedy = scores("test/geometric_mean_rate")
    assert adaptive > greedy


@MAY_WARN
def test_impairments(pagnn):
    names = follow("guides/impairments.md", pagnn, flags=[]).names
    srs = names["srs"]
    warned = " ".join(pagnn_lightning.plan(srs, "estimation", horizon=1).warnings)
    assert "dead" in warned
    assert "offset" in warned

    channel = names["batch"].truth.channel * np.exp(2j * np.pi * 0.2 * 4)
    channel[:, 5] = 0
    assert mse(names["later"], channel) < 0.1 < 1 < mse(srs[..., -1:], channel)
    pipeline, holding = scores("test/mse")
    assert pipeline < holding
