"""A robust precoder is a predictor and the robust step."""

import pickle
from dataclasses import replace

import pytest
import torch
from torch import nn

import pagnn_lightning as pagnn
from pagnn_lightning import policies
from pagnn_lightning.configurable import defaults_of
from pagnn_lightning.radio import sum_rate
from pagnn_lightning.solvers import robust_precoder
from tests.helpers import draw, mismatch, randomized

TRAINED = [policies.AdaptivePrecoder, policies.WidebandAdaptivePrecoder, policies.SpectralPrecoder]


def small(kind):
    sizes = {"array_axes": 1} if "array_axes" in defaults_of(kind) else {}
    return randomized(kind(width=8, layers=1, **sizes))


@pytest.mark.parametrize("kind", [*TRAINED, policies.AutoregressivePrecoder])
def test_a_precoder_takes_its_predictors_arguments_and_no_others(kind):
    assert defaults_of(kind) == defaults_of(kind.predictor_class) | {"iterations": 20}
    with pytest.raises(TypeError, match="depth"):
        kind(**{"array_axes": 1} if "array_axes" in defaults_of(kind) else {}, depth=1)


@pytest.mark.parametrize("kind", TRAINED)
def test_one_state_serves_the_predictor_and_the_precoder_within_any_module(kind):
    predictor = small(kind.predictor_class)
    holder = pickle.loads(pickle.dumps(nn.ModuleDict({"policy": small(kind)})))
    state = {f"policy.{name}": weight for name, weight in predictor.state_dict().items()}
    holder.load_state_dict(state)
    torch.testing.assert_close(holder.policy.predictor.state_dict(), predictor.state_dict())
    torch.testing.assert_close(holder.state_dict(), state)


@torch.no_grad()
def test_the_adaptive_precoder_is_the_public_solver_on_its_prediction():
    policy, seen = pagnn.load("adaptive", "precoding"), draw("precoding", users=4).observation
    posterior = policy.predictor.prediction(seen.with_subcarrier_axis())
    noise_power = 1.25 * seen.downlink_noise_power
    expected = robust_precoder(posterior.mean[..., 0], posterior.error_covariance, noise_power)
    assert mismatch(policy(seen), expected) < 1e-5


@torch.no_grad()
@pytest.mark.parametrize(
    "kind", [policies.OutdatedWMMSEPrecoder, policies.WienerPrecoder, policies.AdaptivePrecoder]
)
def test_each_group_of_a_band_gets_the_narrowband_precoder_of_its_centre(kind):
    link = {"antennas": 8, "users": 3, "subcarriers": 6, "subcarrier_group": 3}
    seen = draw("precoding", user_weights=[1, 2, 3], **link).observation
    policy = kind().eval()
    whole = policy.decide(seen)
    for centre in (1, 4):
        alone = policy.decide(replace(seen, srs=seen.srs[..., centre], sounded=None))
        assert mismatch(whole[..., centre - 1], alone) < 1e-4


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
def test_a_narrowband_model_obeys_each_users_downlink_snr_in_groups_of_subcarriers():
    batch = draw("precoding", 20, users=3, subcarriers=4, subcarrier_group=2)
    srs, snrs_db = batch.observation.srs, torch.tensor([[-20.0, 10.0, 20.0]])
    noise_power = batch.observation.own_powers()[:, None] / 10 ** (snrs_db / 10)

    def rate(snr_db):
        precoder = pagnn.precode(srs, 0.02, snr_db, model="wmmse", subcarrier_group=2)
        channel = batch.truth.channel.movedim(-1, 1)
        return sum_rate(channel, precoder.movedim(-1, 1), noise_power).mean()

    assert rate(snrs_db) > rate(10.0)
