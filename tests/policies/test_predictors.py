"""The predictors, against theory."""

import math
from dataclasses import replace

import pytest
import torch

from pagnn_lightning import policies
from pagnn_lightning.data import Rayleigh
from pagnn_lightning.radio import Band, squared_cosine
from pagnn_lightning.radio.jakes import jakes_correlation
from tests.helpers import draw, mismatch, randomized
from tests.links import nmse_db, wideband

FRAME = {"subframes": 2, "horizon": 2}
PREDICTORS = {
    "adaptive": lambda: policies.WidebandAdaptivePredictor(width=4),
    "narrowband adaptive": lambda: policies.AdaptivePredictor(2, width=4),
    "wiener": policies.WidebandWienerPredictor,
    "narrowband wiener": policies.WienerPredictor,
    "autoregressive": policies.AutoregressivePredictor,
    "held": policies.UserLMMSEEstimator,
}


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
