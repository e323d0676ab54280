"""Training and scoring on a wideband link."""

import pytest

import pagnn_lightning as package
from pagnn_lightning import precode
from tests.helpers import SMALL, TINY, draw, runs
from tests.links import nmse_db, rate

BAND = ["--data.array=upa:1x2x2", "--data.users=2", "--data.subcarriers=12", "--data.comb=2"]
BAND += ["--data.subcarrier_group=5", "--data.val_samples=3", "--data.test_samples=20"]
BAND += ["--data.subcarrier_spacing_hz=30000", "--data.srs_repetitions=2"]
BAND += ["--trainer.enable_progress_bar=false"]


@pytest.mark.parametrize("config", ["wideband-pagnn", "wideband-adaptive", "adaptive", "gnn-2d"])
@pytest.mark.filterwarnings("ignore:.* was trained on")
def test_a_precoder_trains_on_a_wideband_link_and_its_checkpoint_serves(pagnn, config):
    """A training raises the rate, and `precode` gets from the checkpoint what the test scored."""
    more = [f"--config=precoding/{config}", *BAND, "--data.batch_size=4", "--then_test"]
    pagnn("fit", *more, "--data.unused_subcarriers=[3]", "--trainer.max_steps=1")
    pagnn("fit", *more, "--trainer.max_steps=1", "--model.learning_rate=1e-9")
    pagnn("fit", *more, "--trainer.max_steps=60", "--run.dir=run")
    with_gap, untrained, trained = (run.data.metrics["test/sum_rate"] for run in runs()[1])
    assert with_gap != untrained < trained - 0.02
    batch = draw("precoding", 20, array="upa:1x2x2", users=2, subcarriers=12, comb=2)
    srs, sounded = batch.observation.srs, batch.observation.sounded
    options = {"model": "run/best.ckpt", "array": "upa:1x2x2", "sounded": sounded}
    options |= {"channel_power": 1, "max_doppler_hz": 1000 * batch.observation.doppler}
    precoder = precode(srs, 0.05, 10, **options, subcarrier_group=5)
    assert rate(batch, precoder) == pytest.approx(trained, rel=0.01)
    if "adaptive" in config:
        later = package.estimate(srs, 0.05, **options, horizon=2)
        assert nmse_db(batch.truth.channel, later[:, :, :, 0]) < -1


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
