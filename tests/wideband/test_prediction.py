"""Predicting a later subframe, against dense references and theory."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pagnn_lightning as pagnn
from pagnn_lightning import InputError, OutOfRangeWarning, policies
from pagnn_lightning.data import Rayleigh
from pagnn_lightning.radio import Band, squared_cosine
from pagnn_lightning.radio.jakes import jakes_correlation
from pagnn_lightning.solvers.beam_delays import BeamDelays
from pagnn_lightning.solvers.beams import lines_of
from pagnn_lightning.solvers.extrapolation import LOADING, burg_extrapolate, wiener_extrapolate
from tests.helpers import SMALL, TINY, draw, mismatch, randomized, runs
from tests.wideband.tools import LINK, nmse_db, wideband

FRAME = {"subframes": 2, "horizon": 2}
PREDICTORS = {
    "adaptive": lambda: policies.WidebandAdaptivePredictor(width=4),
    "narrowband adaptive": lambda: policies.AdaptivePredictor(2, width=4),
    "wiener": policies.WidebandWienerPredictor,
    "narrowband wiener": policies.WienerPredictor,
    "autoregressive": policies.AutoregressivePredictor,
    "held": policies.UserLMMSEEstimator,
}


@given(st.integers(1, 8), st.integers(1, 5))
def test_levinsons_recursion_is_the_dense_wiener_filter(subframes, horizon):
    shifts, powers = torch.randn(5).double(), 10 * torch.rand(5).double()

    def correlation(lag):
        return (powers * torch.exp(1j * shifts * lag[..., None])).sum(-1)

    ages, samples = torch.arange(subframes), torch.randn(subframes, dtype=torch.cdouble)
    noise = (1 + LOADING * powers.sum()) * torch.eye(subframes)
    ahead = correlation(horizon + ages)
    taps = ahead @ torch.linalg.inv(correlation(ages - ages[:, None]) + noise)
    mean, error = wiener_extrapolate([*samples], powers.sum(), [*correlation(ages[1:])], [*ahead])
    torch.testing.assert_close(mean, taps @ samples)
    torch.testing.assert_close(error, powers.sum() - (taps @ ahead.conj()).real)


def test_burgs_method_follows_a_wave_and_knows_an_autoregression():
    wave = 2j * torch.exp(0.7j * torch.arange(6))
    ahead, unexplained = burg_extrapolate(wave[:3], 1, 3, lambda values: values)
    assert (complex(ahead), float(unexplained)) == pytest.approx((complex(wave[5]), 0), abs=1e-5)

    values = [*torch.zeros(2, 20_000, dtype=torch.cfloat)]
    for _ in range(40):
        values.append(1.2j * values[-1] + 0.6 * values[-2] + torch.randn_like(values[0]))
    ahead, unexplained = burg_extrapolate(torch.stack(values[-6:-2]), 2, 2, torch.mean)
    least = 1 + 1.2**2  # The two innovations that can't be known.
    assert float((ahead - values[-1]).abs().square().mean()) == pytest.approx(least, rel=0.03)
    strength = values[-1].abs().square().mean()
    assert float(unexplained.mean() * strength) == pytest.approx(least, rel=0.05)


def test_the_bins_give_back_the_srs_and_a_flat_spectrum_is_white():
    seen = wideband(array="upa:4x2x2").observation
    view = BeamDelays(seen.srs[:, :, 0, 0], torch.ones(48, dtype=torch.bool), lines_of(seen.array))
    amplitudes = view.amplitudes()[:, 0]
    assert mismatch(view.from_bins(amplitudes), seen.srs[:, :, 0, 0]) < 1e-4
    assert mismatch(view.covariance(torch.ones(amplitudes.shape)), torch.eye(16)) < 1e-5


def test_a_paths_periodogram_gives_a_covariance_along_that_path():
    array = wideband().observation.array
    wave = array.panel.steering(torch.tensor(0.4), torch.tensor(0.3))
    path = torch.cat([wave, 0.5j * wave])
    view = BeamDelays(path[None, :, None].repeat(1, 1, 12), torch.ones(12) > 0, lines_of(array))
    strongest = torch.linalg.eigh(view.covariance(view.amplitudes()[:, 0].abs() ** 2))[1][..., -1]
    assert squared_cosine(path[None], strongest.cfloat()) > 0.98


def test_the_wideband_wiener_filter_is_the_dense_one():
    seen = wideband(array="upa:1x2x2", subcarriers=6, comb=2, subframes=3, horizon=2).observation
    space, band = seen.prior.covariance(seen.array), seen.prior.frequency_covariance(Band(6, 120e3))
    time = jakes_correlation(torch.tensor([0, 1, 2, 4]), seen.doppler).to(space)
    whole = torch.kron(torch.kron(space, time), band)
    subframe, subcarrier = torch.arange(96) // 6 % 4, torch.arange(96) % 6
    kept, wanted = (subframe < 3) & (subcarrier % 2 == 0), subframe == 3
    taps = whole[wanted][:, kept] @ torch.linalg.inv(whole[kept][:, kept] + 0.1 * torch.eye(36))
    error = (whole[wanted][:, wanted] - taps @ whole[kept][:, wanted]).view(4, 6, 4, 6)
    belief = policies.WidebandWienerPredictor().prediction(seen)
    assert mismatch(belief.mean.flatten(1), seen.srs[..., ::2].flatten(1).cdouble() @ taps.T) < 1e-5
    assert mismatch(belief.error_covariance[0, 0], error.diagonal(dim1=1, dim2=3).mean(-1)) < 1e-6


@pytest.mark.parametrize("name", PREDICTORS)
@torch.no_grad()
def test_unsounded_entries_and_other_samples_do_not_matter(name):
    policy = randomized(PREDICTORS[name]()).eval()
    batch = wideband(users=2, subcarriers=16, comb=2, unused_subcarriers=[0, 8, 9], **FRAME)
    seen = batch.observation
    prediction = policy.decide(seen)
    assert prediction.shape == batch.truth.channel.shape == (3, 16, 2, 1, 16)
    spoiled = replace(seen, srs=seen.srs.where(seen.mask(), math.nan)[1:2])
    assert mismatch(policy.decide(spoiled), prediction[1:2]) < 1e-3


def test_holding_has_jakes_error_and_an_estimator_is_unchanged_on_a_precoders_input():
    batch = draw("estimation", 300, source=Rayleigh(), uplink_snr_db=100, **FRAME)
    held = policies.LSEstimator().decide(batch.observation)
    correlation = float(jakes_correlation(torch.tensor([0, 2]), batch.observation.doppler)[0, 1])
    expected = 10 * math.log10(2 - 2 * correlation)
    assert nmse_db(batch.truth.channel, held) == pytest.approx(expected, abs=0.1)
    cosine = float(squared_cosine(batch.truth.channel, 3j * held).mean())
    assert cosine == pytest.approx(correlation**2, abs=0.01)
    seen = draw("precoding").observation
    assert policies.LSEstimator().decide(seen).shape == seen.srs.shape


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
        ({"horizon": 1.5}, "horizon must be a whole number"),
        ({"model": "autoregressive"}, "give it a horizon"),
    ],
)
def test_a_bad_horizon_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        pagnn.estimate(wideband(**FRAME).observation.srs, 0.1, array="upa:2x4x2", **options)


@pytest.mark.filterwarnings("ignore:The SRS shows a Doppler")
def test_hopping_is_refused():
    srs = wideband(**FRAME).observation.srs
    srs[..., 0, :24] = srs[..., 1, 24:] = 0
    with pytest.raises(InputError, match="same subcarriers in each subframe"):
        pagnn.estimate(srs, 0.1, array="upa:2x4x2", horizon=1)


@pytest.mark.parametrize("link", [{"antennas": 16, "array": "ula"}, LINK], ids=str)
def test_the_command_predicts_as_the_function_does(pagnn, link):
    from pagnn_lightning import estimate

    srs = draw("estimation", 20, **link, **FRAME).observation.srs.numpy()
    axes = ["sample", "antenna", "user", "subframe", "subcarrier"][: srs.ndim]
    np.save("srs.npy", srs.T)
    flags = [f"--axes={','.join(axes[::-1])}", f"--array={link['array']}", "--noise-power=0.1"]
    assert (
        "Predicting for 2"
        in pagnn("estimate", "srs.npy", *flags, "--horizon=2", "--output=h.npy").out
    )
    expected = estimate(srs, 0.1, array=link["array"], horizon=2)
    np.testing.assert_allclose(np.load("h.npy").T, expected, atol=1e-3)


def test_a_prediction_is_scored_and_any_network_trains_for_one(pagnn):
    pagnn("test", "--config=estimation/adaptive-predictor", "--weights=adaptive", *SMALL)
    pagnn("fit", "--config=estimation/pagnn", "--data.horizon=3", *TINY, "--then_test")
    pagnn("fit", "--config=estimation/adaptive", "--data.horizon=1", *TINY, "--then_test")
    pagnn("test", "--config=estimation/ls", *SMALL)
    *predictions, estimation = (run.data for run in runs()[1])
    assert [run.params["horizon"] for run in predictions] == ["2", "3", "1"]
    assert all(0 < run.metrics["test/sgcs"] < 1 for run in predictions)
    assert "test/sgcs" not in estimation.metrics
    refused = pagnn("test", "--config=estimation/wiener", "--data.horizon=0", check=False)
    refused.assert_refused("--data.horizon")
