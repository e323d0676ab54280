"""However few vectors a covariance comes from, LMMSE with it is no worse than LS."""

import numpy as np
import pytest
import torch

import pagnn_lightning
from pagnn_lightning.data import Rayleigh, SalehValenzuela
from pagnn_lightning.radio import UniformArray, squared_error
from pagnn_lightning.solvers.covariance import shrunk_covariance
from tests.helpers import draw, runs

SECTOR = SalehValenzuela(azimuth_range_deg=(-20, 20))
SOURCES = [SalehValenzuela(), SECTOR, Rayleigh()]


def vectors(count, source, antennas=32):
    return draw("estimation", count, antennas=antennas, source=source).truth.channel[:, :, 0, 0]


def expected_mse(assumed, true, noise_power):
    """Of the LMMSE filter W for the assumed covariance: tr[(I − W)C(I − W)ᴴ + σ²WWᴴ]/N."""
    identity = torch.eye(len(true))
    weights = assumed @ torch.linalg.inv(assumed + noise_power * identity)
    error = (identity - weights) @ true @ (identity - weights).mH
    return float((error + noise_power * weights @ weights.mH).trace().real) / len(true)


@pytest.mark.parametrize("source", SOURCES, ids=["paper", "sector", "iid"])
@pytest.mark.parametrize("count", [1, 3, 20, 32, 60, 1000])
def test_a_covariance_from_true_channels(source, count):
    assumed, true = shrunk_covariance(vectors(count, source)), source.covariance(UniformArray(32))
    for noise_power in (1, 0.1, 0.01, 0.001):
        mse = expected_mse(assumed, true, noise_power)
        assert mse < 1.005 * noise_power
        assert count < 1000 or mse < 1.05 * expected_mse(true, true, noise_power)


def test_a_samples_alike_subcarriers_are_held_out_together(pagnn):
    channels = vectors(30, SalehValenzuela(), 64).numpy()
    np.save("h.npy", np.exp(2j * np.pi * np.random.default_rng(0).random((20, 30, 1))) * channels)
    source = ["--data.source=ChannelFile", "--data.source.path=h.npy"]
    pagnn(
        "test", "--config=estimation/lmmse", *source, "--data.source.axes=subcarrier,sample,antenna"
    )
    assert runs()[1][0].data.metrics["test/mse"] < 0.1


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize("source", SOURCES, ids=["paper", "sector", "iid"])
@pytest.mark.parametrize("count", [1, 10, 64, 3000])
@pytest.mark.parametrize("noise_power", [1, 0.01])
def test_a_covariance_from_the_srs_itself(source, count, noise_power):
    channel = vectors(max(count, 30), source, 64)
    srs = channel + noise_power**0.5 * torch.randn_like(channel)
    parts = [pagnn_lightning.estimate(p, noise_power, "sample-lmmse") for p in srs.split(count)]
    mse, least_squares = (float(squared_error(channel, h).mean()) for h in (torch.cat(parts), srs))
    assert mse < 1.005 * least_squares
    true = source.covariance(UniformArray(64))
    assert count < 3000 or mse < 1.1 * expected_mse(true, true, noise_power)
