"""The classical methods against values from two independent implementations."""

import pytest
from lightning.pytorch import Trainer

from pagnn_lightning import policies
from pagnn_lightning.data import EstimationData, PrecodingData
from pagnn_lightning.tasks import EstimationTask, PrecodingTask


def scores(task, data):
    trainer = Trainer(accelerator="cpu", devices=1, logger=False, enable_progress_bar=False)
    return trainer.test(task, datamodule=data, verbose=False)[0]


@pytest.mark.parametrize(
    ("name", "rate"),
    [
        ("PerfectWMMSEBound", 18.6),
        ("PerfectRZFBound", 17.5),
        ("OutdatedWMMSEPrecoder", 10.2),
        ("WienerPrecoder", 11.3),
    ],
)
def test_sum_rate_with_four_users(name, rate):
    result = scores(PrecodingTask(getattr(policies, name)()), PrecodingData(users=4))
    assert result["test/sum_rate"] == pytest.approx(rate, abs=0.15)


@pytest.mark.parametrize(
    ("name", "mse"),
    [
        ("LSEstimator", 0.1),
        ("LMMSEEstimator", 0.089),
        ("OMPEstimator", 0.047),
        ("GenieClustersBound", 0.0139),
        ("GenieRaysBound", 0.0067),
    ],
)
def test_mse_with_128_antennas(name, mse):
    result = scores(EstimationTask(getattr(policies, name)()), EstimationData(test_samples=1000))
    assert result["test/mse"] == pytest.approx(mse, rel=0.05)


def test_more_knowledge_lowers_the_mse_on_a_upa():
    names = ["LSEstimator", "LMMSEEstimator", "GenieClustersBound", "GenieRaysBound"]
    data = EstimationData(array="upa:4x8", test_samples=200)
    errors = [scores(EstimationTask(getattr(policies, name)()), data)["test/mse"] for name in names]
    assert errors == sorted(errors, reverse=True)
