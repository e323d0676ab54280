"""A wide band as fewer tones, and the spectral predictor on those."""

import math
from dataclasses import replace

import pytest
import torch

import pagnn_lightning as pagnn
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers import delay_windows as module
from pagnn_lightning.solvers.delay_windows import delay_windows
from tests.helpers import draw

PORTS, SOUNDINGS, SUBCARRIERS = 8, 3, 816
LINES, WHOLE = torch.arange(PORTS)[None], torch.ones(SOUNDINGS, SUBCARRIERS, dtype=torch.bool)


def paths_at(*delays, amplitude=10.0):
    """``[port, subframe, subcarrier]``, for delays in DFT bins of the band."""
    turns = torch.tensor(delays).double()[:, None] * torch.arange(SUBCARRIERS) / SUBCARRIERS
    gains = amplitude * torch.randn(PORTS, SOUNDINGS, len(delays), dtype=torch.cdouble)
    return (gains @ torch.exp(-2j * math.pi * turns)).cfloat()


def noisy(channel):
    return channel + torch.randn_like(channel)


def test_each_user_gets_a_window_that_holds_its_paths_at_any_timing():
    delays = [(-3.3, 1.6, 5.1), (400.2, 409.7), (2.5, 32.4), (0.3, 300.8)]
    channel = torch.stack([paths_at(*each) for each in delays])
    windows = delay_windows(noisy(channel), WHOLE, LINES)
    assert {each.tones: each.rows.tolist() for each in windows} == {96: [0, 1], 192: [2], 816: [3]}
    for window in windows:
        own = channel[window.rows]
        assert power(window.widened(window.narrowed(own)) - own).sum() < 1e-6 * power(own).sum()


def test_a_path_far_below_the_noise_widens_the_window_too():
    channel = paths_at(0.0) + paths_at(70.0, amplitude=0.1)
    assert delay_windows(noisy(channel)[None], WHOLE, LINES)[0].tones == 384


def test_white_noise_stays_white_with_its_power():
    (window,) = delay_windows(noisy(paths_at(5.5))[None], WHOLE, LINES)
    mapping = window.narrowed(torch.eye(SUBCARRIERS, dtype=torch.cfloat)[None, None])[0, 0]
    torch.testing.assert_close(mapping.mH @ mapping, torch.eye(96, dtype=torch.cfloat))


def test_a_band_with_a_gap_stays_whole():
    mask = WHOLE.clone()
    mask[:, 400] = False
    assert delay_windows(noisy(paths_at(5.5))[None] * mask, mask, LINES)[0].is_whole


@pytest.mark.parametrize("speed_kmh", [3, 30])
@torch.no_grad()
def test_a_prediction_and_its_variance_are_as_good_as_on_the_whole_band(speed_kmh, monkeypatch):
    link = {"antennas": 8, "users": 6, "subcarriers": 512, "subframes": 4, "speed_kmh": speed_kmh}
    batch = draw("precoding", 1, **link, subcarrier_spacing_hz=30e3)
    predictor = pagnn.load("spectral", "estimation")
    narrowed = predictor.prediction(batch.observation)
    first_user = replace(batch.observation, srs=batch.observation.srs[:, :, :1], sounded=None)
    alone = predictor.prediction(first_user)
    assert power(alone.mean - narrowed.mean[:, :, :1]).mean() < 1e-5

    monkeypatch.setattr(module, "MIN_TONES", 512)
    whole = predictor.prediction(batch.observation)
    ours, error = (power(each.mean - batch.truth.channel).mean() for each in (narrowed, whole))
    assert ours != error
    assert ours < 1.05 * error
    assert 0.8 < narrowed.error_variance().mean() / whole.error_variance().mean() < 1.25
