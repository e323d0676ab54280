import math

import numpy as np
import pytest
import torch
from scipy.special import j0

from pagnn_lightning.data import MixedChannels, Rayleigh, SalehValenzuela
from pagnn_lightning.radio.arrays import UniformArray
from pagnn_lightning.radio.band import Band
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import power, sum_rate
from pagnn_lightning.radio.rays import max_doppler_hz
from pagnn_lightning.radio.setting import Setting
from tests import reference
from tests.helpers import draw

MANY = {"samples": 500, "users": 40}


def test_ula_covariance_is_a_bessel_function():
    lags = np.subtract.outer(range(300), range(300))
    covariance = SalehValenzuela().covariance(UniformArray(300))
    np.testing.assert_allclose(covariance, j0(math.pi * lags), atol=1e-6)


@pytest.mark.parametrize(
    ("source", "array"),
    [
        (SalehValenzuela(), "ula"),
        (SalehValenzuela(), "upa:2x3"),
        (SalehValenzuela(azimuth_range_deg=(10, 30), angle_spread_deg=15), "ula"),
        (SalehValenzuela(azimuth_range_deg=(20, 20), angle_spread_deg=0), "ula"),
        (SalehValenzuela(clusters=1, rays=3, gain_variance=0.5), "ula"),
        (
            SalehValenzuela(),
            [[0, 0, 0], [0.3, 0.2, 0], [0, 0.9, 0.4], [1, 0, 0], [0, 2, 0], [0, 0, 1]],
        ),
        (Rayleigh(), "ula"),
    ],
)
def test_channels_have_the_theoretical_covariance(source, array):
    batch = draw("estimation", source=source, array=array, antennas=6, **MANY)
    vectors = batch.truth.channel[..., 0].transpose(0, 1).flatten(1)
    measured = vectors @ vectors.mH / vectors.shape[1]
    assert (measured - source.covariance(batch.observation.array)).abs().max() < 0.03


@pytest.mark.parametrize("source", [SalehValenzuela(), Rayleigh(), MixedChannels()])
def test_channels_have_unit_power_and_jakes_correlation(source):
    channel = draw("estimation", source=source, antennas=4, subframes=8, **MANY).truth.channel
    measured = (channel * channel[..., :1].conj()).mean((0, 1, 2))
    expected = j0(2 * math.pi * 97.3 * 0.001 * np.arange(8))
    np.testing.assert_allclose(measured, expected, atol=0.03)


def test_largest_doppler_shift_is_the_papers():
    assert max_doppler_hz(30, 3.5e9) == pytest.approx(97.3, abs=0.05)


def test_movement_along_the_ray_turns_the_phase_at_the_largest_shift():
    source = SalehValenzuela(movement_range_deg=(0, 0))
    channel = draw("estimation", source=source, antennas=4, subframes=2).truth.channel
    turn = (channel[..., 1] / channel[..., 0]).angle()
    np.testing.assert_allclose(turn, 2 * math.pi * 0.0973, atol=1e-3)


def test_srs_noise_falls_with_snr_and_repetitions():
    batch = draw("estimation", antennas=8, uplink_snr_db=10, srs_repetitions=2, **MANY)
    assert batch.observation.noise_power == pytest.approx(0.05)
    assert power(batch.observation.srs - batch.truth.channel).mean() == pytest.approx(
        0.05, rel=0.01
    )


@pytest.mark.parametrize("downlink_subframe", [1, 2, 5])
def test_downlink_is_the_same_channel_some_subframes_later(downlink_subframe):
    sizes = {"antennas": 4, "users": 2}
    downlink = draw("precoding", subframes=2, downlink_subframe=downlink_subframe, **sizes)
    frame = draw("estimation", subframes=7, **sizes).truth.channel
    torch.testing.assert_close(downlink.truth.channel, frame[..., 1 + downlink_subframe])


def test_channels_are_synthesised_on_the_given_device():
    array = UniformArray(4)
    rays, _ = SalehValenzuela().draw_rays(Draws((0,), range(3), "meta"), Setting(array, 2), 100.0)
    channel = rays.channel(array, torch.zeros(5), Band(1))[..., 0]
    assert (channel.device.type, channel.shape) == ("meta", (3, 4, 2, 5))


def test_sum_rate_is_the_papers_formula():
    channel, precoder = torch.randn(2, 5, 3, dtype=torch.complex128)
    expected = reference.sum_rate(channel.numpy(), precoder.numpy(), 0.3)
    assert sum_rate(channel, precoder, 0.3) == pytest.approx(expected)
