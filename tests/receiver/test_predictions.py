"""`estimate` with a horizon."""

import numpy as np
import pytest

import pagnn_lightning as pagnn
from pagnn_lightning import InputError, OutOfRangeWarning
from tests.helpers import draw, mismatch
from tests.links import LINK, nmse_db, wideband

FRAME = {"subframes": 2, "horizon": 2}


@pytest.mark.parametrize(
    "link", [{"antennas": 16, "array": "ula"}, {"array": "upa:2x4x2"}, LINK], ids=str
)
@pytest.mark.filterwarnings("ignore:.* was trained on")
def test_the_shipped_weights_beat_wiener_and_holding_and_know_their_error(link):
    batch = draw("estimation", 60, **link, **FRAME)
    srs, channel, array = 5 * batch.observation.srs, 5 * batch.truth.channel, link["array"]
    ours, variance = pagnn.estimate(srs, 2.5, array=array, horizon=2, return_variance=True)
    assert ours.shape == variance.shape == channel.shape
    held = pagnn.estimate(srs, 2.5, array=array)[:, :, :, -1:]
    wiener = pagnn.estimate(srs, 2.5, "wiener", array=array, horizon=2)
    assert nmse_db(channel, ours) + 1.5 < nmse_db(channel, wiener) < nmse_db(channel, held)
    measured = float((ours - channel).abs().square().mean())
    assert float(variance.mean()) == pytest.approx(measured, rel=0.5)


@pytest.mark.parametrize("link", [{"antennas": 16, "array": "ula"}, LINK], ids=str)
def test_a_frequency_offset_is_carried_on_into_the_prediction(link):
    batch = draw("estimation", 100, **link, **FRAME)
    srs, channel = batch.observation.srs, batch.truth.channel
    plain = pagnn.estimate(srs, 0.1, array=link["array"], horizon=2)
    srs.select(3, 0).mul_(np.exp(-1j))
    with pytest.warns(OutOfRangeWarning, match="frequency offset"):
        turned = pagnn.estimate(srs, 0.1, array=link["array"], horizon=2)
    assert nmse_db(channel * np.exp(2j), turned) < nmse_db(channel, plain) + 0.5


def test_a_model_that_cannot_predict_says_that_it_holds():
    srs = draw("estimation", antennas=8, **FRAME).observation.srs
    with pytest.warns(OutOfRangeWarning, match="does not predict"):
        assert mismatch(pagnn.estimate(srs, 0.1, "ls", horizon=2), srs[..., 1:]) < 1e-6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"horizon": -1}, "horizon must be at least 0"),
        ({"horizon": float("nan")}, "horizon must be a finite number"),
        ({"model": "autoregressive"}, "give it a horizon"),
    ],
)
def test_a_bad_horizon_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        pagnn.estimate(wideband(**FRAME).observation.srs, 0.1, array="upa:2x4x2", **options)


def test_a_model_that_cannot_follow_hopping_says_so():
    srs = wideband(**FRAME).observation.srs
    srs[..., 0, :24] = srs[..., 1, 24:] = 0
    with pytest.warns(OutOfRangeWarning) as caught:
        pagnn.estimate(srs, 0.1, "autoregressive", array="upa:2x4x2", horizon=1)
    assert any("can't follow hopping" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize("model", ["pagnn", "pagnn-complex", "lmmse"])
@pytest.mark.parametrize("band", [{}, {"subcarriers": 24}], ids=["narrowband", "wideband"])
@pytest.mark.parametrize("last_gain", [1, 10])
def test_an_estimator_that_does_not_predict_holds_its_last_estimate(model, band, last_gain):
    batch = draw("estimation", 4, antennas=16, users=2, subframes=3, speed_kmh=3, **band)
    srs = batch.observation.srs.clone()
    srs[:, :, :, -1] *= last_gain
    held = pagnn.estimate(srs, model=model, horizon=[1, 2], check=True)
    channel = last_gain * batch.truth.channel[:, :, :, [-1, -1]]
    assert held.shape == channel.shape
    # About LS's error or less. At another sounding's gain it would be 0.9 or more.
    assert mismatch(held, channel) < 1.1 * mismatch(srs[:, :, :, [-1, -1]], channel)


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize("model", ["pagnn", "lmmse", "adaptive"])
@pytest.mark.parametrize("horizon", [0, 1])
def test_a_band_that_holds_only_zeros_is_answered_with_zeros(model, horizon):
    answer = pagnn.estimate(np.zeros((2, 8, 2, 2, 6), complex), 0.1, model, horizon=horizon)
    assert answer.shape == (2, 8, 2, 1 if horizon else 2, 6)
    assert not answer.any()
