"""Wideband estimators, against dense references and Sionna's."""

import math
from dataclasses import replace

import pytest
import torch

import pagnn_lightning as pagnn
from benchmarks.sionna_lmmse import SionnaLMMSE
from pagnn_lightning import InputError, policies
from pagnn_lightning.policies import Observation, PositionalAttention
from pagnn_lightning.policies.pagnn.backbone import AlongSubcarriers
from pagnn_lightning.radio import Band, UniformArray
from pagnn_lightning.radio.array_specs import make_array
from tests.helpers import mismatch, randomized
from tests.links import needs_sionna, nmse_db, wideband
from tests.receiver.calls import converged

NETWORK = {"subframes": 1, "width": 4, "layers": 2, "skip": True}
ESTIMATORS = {
    "ls": policies.LSEstimator,
    "omp": policies.OMPEstimator,
    "narrowband adaptive": lambda: policies.AdaptiveEstimator(2, width=4),
    "narrowband pagnn": lambda: policies.PAGNNEstimator(**NETWORK),
    "cell-lmmse": policies.CellLMMSEEstimator,
    "user-lmmse": policies.UserLMMSEEstimator,
    "threshold": policies.ThresholdEstimator,
    "adaptive": lambda: policies.WidebandAdaptiveEstimator(width=4, rounds=2),
    "pagnn": lambda: policies.WidebandPAGNNEstimator(**NETWORK, directions=256),
    "vanilla": lambda: policies.WidebandVanillaGNNEstimator(**NETWORK, input_positions=True),
    "cnn": lambda: policies.WidebandCNNEstimator(**NETWORK, array_axes=2, domain="angular"),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@torch.no_grad()
@converged()
def test_unsounded_entries_and_other_samples_do_not_matter(name):
    policy = randomized(ESTIMATORS[name]()).eval()
    seen = wideband(users=2, subframes=2, comb=2, unused_subcarriers=[0, 20, 21]).observation
    estimate = policy.decide(seen)
    spoiled = replace(seen, srs=seen.srs.where(seen.mask(), math.nan)[1:2])
    assert mismatch(policy.decide(spoiled), estimate[1:2]) < 1e-3


def test_a_narrowband_estimator_gets_each_subcarrier_and_polarisation_alone():
    seen, policy = wideband(users=2).observation, pagnn.load("adaptive", "estimation", array="upa")
    one = Observation(seen.srs[:, 8:, ..., 5], seen.noise_power, seen.array.panel)
    assert mismatch(policy(seen)[:, 8:, ..., 5], policy(one)) < 1e-4


def test_cell_lmmse_is_the_dense_one():
    seen = wideband(subcarriers=12, comb=3).observation
    covariance = torch.kron(
        seen.prior.covariance(seen.array), seen.prior.frequency_covariance(Band(12, 120e3))
    )
    kept = seen.sounded[0].repeat(16)
    system = covariance[kept][:, kept] + seen.noise_power * torch.eye(64)
    dense = covariance[:, kept] @ torch.linalg.solve(system, seen.srs.flatten(1).T[kept].cdouble())
    assert mismatch(policies.CellLMMSEEstimator()(seen).flatten(1), dense.T) < 1e-5


@needs_sionna
@pytest.mark.parametrize("comb", [1, 4])
def test_cell_lmmse_is_sionnas_along_the_subcarriers_and_no_worse_over_both(comb):
    ours, seen = policies.CellLMMSEEstimator(), wideband(comb=comb, array="ula", antennas=1)
    assert mismatch(ours(seen.observation), SionnaLMMSE("f-t")(seen.observation)) < 2e-3
    batch = wideband(40, comb=comb, array="upa:1x4x2", subcarriers=24)
    errors = [nmse_db(batch.truth.channel, p(batch.observation)) for p in (ours, SionnaLMMSE())]
    assert errors[1] - 2 < errors[0] < errors[1] + 0.05


def test_the_threshold_that_needs_no_tuning_is_as_good_as_the_best_fixed_one():
    batch = wideband(20, uplink_snr_db=0)
    errors = [
        nmse_db(batch.truth.channel, policies.ThresholdEstimator(threshold)(batch.observation))
        for threshold in (None, 0, 0.8, 1.0, 1.2, 1.4, 1.6)
    ]
    assert errors[1] == pytest.approx(nmse_db(batch.truth.channel, batch.observation.srs), abs=1e-3)
    assert errors[0] < min(errors[1:]) + 0.1
    user = policies.UserLMMSEEstimator()(batch.observation)
    assert nmse_db(batch.truth.channel, user) < errors[1] - 7


def test_attention_depends_on_the_column_the_row_and_whether_polarisations_agree():
    attention = randomized(PositionalAttention(1, directions=256))
    weights = attention.matrix(make_array("upa:2x3x2", 12))[0].detach()
    polarization, row, column = (
        part[:, None] - part for part in torch.unravel_index(torch.arange(12), (2, 2, 3))
    )
    lag = (polarization.abs() * 10 + row) * 10 + column
    each = [weights[lag == value].unique() for value in lag.unique()]
    assert {len(values) for values in each} == {1}
    assert len(torch.cat(each).unique()) == 2 * 3 * 5


@pytest.mark.parametrize("subcarriers", [5, 200])  # By a matrix, and by FFTs.
def test_attention_along_the_subcarriers_is_the_literal_sum(subcarriers):
    attention = randomized(PositionalAttention(2, directions=1024))
    messages = torch.randn(2, 1, subcarriers, 2, 3)
    literal = torch.einsum(
        "cfg,csgkn->csfkn", attention.matrix(UniformArray(subcarriers)), messages
    )
    assert mismatch(AlongSubcarriers(attention)(messages, None, 2, messages), literal) < 1e-4


def test_a_wideband_network_sizes_itself_for_the_subcarriers_and_needs_them():
    policy = policies.WidebandPAGNNEstimator(directions="auto")
    policy(wideband(subcarriers=96).observation)
    assert policy.gnn[0].over_subcarriers.aggregation.directions == 4 * 96
    with pytest.raises(InputError, match="needs SRS with subcarriers"):
        policy(wideband(subcarriers=None).observation)


@converged()
def test_the_adaptive_model_follows_a_users_phase_scale_timing_and_polarisation():
    policy, seen = pagnn.load("adaptive", "estimation", wideband=True), wideband().observation
    turn = torch.tensor([[0.6, 0.8j], [0.8j, 0.6]])

    def changed(values):
        turned = torch.einsum("pq,sq...->sp...", turn, values.unflatten(1, (2, -1))).flatten(1, 2)
        return 3j * turned * torch.exp(1.234j * torch.arange(48))

    other = replace(seen, srs=changed(seen.srs), noise_power=9 * seen.noise_power)
    with torch.no_grad():
        assert mismatch(policy(other), changed(policy(seen))) < 1e-2
