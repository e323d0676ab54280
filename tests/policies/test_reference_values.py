"""The classical methods on the paper's channel, against closed forms and slow references.

Their published scores are held by ``tests/studies/test_scores.py``.
"""

import numpy as np
import pytest
from scipy.special import j0

from pagnn_lightning import policies
from pagnn_lightning.data import EstimationData, PrecodingData
from pagnn_lightning.tasks import EstimationTask, PrecodingTask
from tests import reference
from tests.helpers import quiet_trainer


def score(name, data):
    task = EstimationTask if data.task == "estimation" else PrecodingTask
    (scores,) = quiet_trainer().test(task(getattr(policies, name)()), data, verbose=False)
    return scores.get("test/mse", scores.get("test/sum_rate"))


def test_ls_and_lmmse_have_their_theoretical_mse():
    """The covariance is J₀(π(n − n′)), and its eigenvalues λ give MSE = mean λσ²/(λ + σ²)."""
    data, antenna = EstimationData(test_samples=1000), np.arange(128)
    strengths = np.linalg.eigvalsh(j0(np.pi * (antenna[:, None] - antenna)))
    assert score("LSEstimator", data) == pytest.approx(0.1, rel=0.01)
    expected = np.mean(0.1 * strengths / (strengths + 0.1))
    assert score("LMMSEEstimator", data) == pytest.approx(expected, rel=0.01)


def test_the_ray_genie_has_the_mse_of_its_posterior():
    """For h = Pg with white gains g, the error covariance is σ²P(PᴴP + σ²I)⁻¹Pᴴ."""
    data, errors = EstimationData(antennas=32, test_samples=1000), []
    for batch in data.test_dataloader():
        for azimuth in batch.truth.rays.azimuth[:, 0].numpy():
            paths = np.exp(1j * np.pi * np.outer(range(32), np.sin(azimuth))) / len(azimuth) ** 0.5
            strengths = np.linalg.eigvalsh(paths.conj().T @ paths)
            errors.append(np.sum(0.1 * strengths / (strengths + 0.1)) / 32)
    assert score("GenieRaysBound", data) == pytest.approx(np.mean(errors), rel=0.04)


@pytest.mark.parametrize(
    ("name", "iterations"), [("PerfectWMMSEBound", 100), ("PerfectRZFBound", 0)]
)
def test_the_bounds_score_what_the_literal_algorithm_does(name, iterations):
    data = PrecodingData(users=4, test_samples=20)
    (batch,) = data.test_dataloader()
    channels = batch.truth.channel.numpy().astype(complex)
    rates = [reference.sum_rate(h, reference.wmmse(h, 0.1, iterations), 0.1) for h in channels]
    assert score(name, data) == pytest.approx(np.mean(rates), rel=2e-3)


@pytest.mark.parametrize("array", ["ula", "upa:4x8"])
def test_more_knowledge_lowers_the_mse(array):
    names = ["LSEstimator", "LMMSEEstimator", "GenieClustersBound", "GenieRaysBound"]
    data = EstimationData(array=array, antennas=32, test_samples=200)
    errors = [score(name, data) for name in names]
    assert errors == sorted(errors, reverse=True)


def test_more_knowledge_raises_the_rate():
    names = ["OutdatedWMMSEPrecoder", "WienerPrecoder", "PerfectRZFBound", "PerfectWMMSEBound"]
    rates = [score(name, PrecodingData(users=4, test_samples=200)) for name in names]
    assert rates == sorted(rates)
