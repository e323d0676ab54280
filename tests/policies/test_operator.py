"""Estimators on fewer pilots than antennas, and complex PA-GNN's step with the operator."""

from dataclasses import replace

import pytest
import torch

from pagnn_lightning import InputError, policies
from pagnn_lightning.data import SalehValenzuela
from pagnn_lightning.policies.complex_pagnn.operator_step import OperatorStep, PilotAttention
from pagnn_lightning.policies.pairs import to_complex, to_pairs
from pagnn_lightning.radio import AnalogCombining, squared_error
from tests.helpers import draw, equivariance_error, mismatch, randomized

LINK = {"antennas": 32, "sounding": AnalogCombining(12)}


def error_of(policy, batch):
    return float(squared_error(batch.truth.channel, policy.decide(batch.input_for(policy))).mean())


def test_the_estimators_rank_by_what_they_know():
    batch = draw("estimation", 300, source=SalehValenzuela(clusters=2, rays=1), **LINK)
    ranked = [
        policies.GenieRaysBound(),
        policies.OMPEstimator(oversampling=4),
        policies.LMMSEEstimator(),
        policies.LSEstimator(),
    ]
    errors = [error_of(policy, batch) for policy in ranked]
    assert errors == sorted(errors)
    assert errors[0] == pytest.approx(2 * 0.1 / 12, rel=0.3)  # Two gains, from 12 noisy pilots.


@pytest.mark.parametrize("array", ["ula", "upa:4x8"])
def test_omp_finds_two_paths_of_its_grid_exactly(array):
    seen = draw("estimation", 1, array=array, uplink_snr_db=60, **LINK).observation
    grid = seen.array.grid
    spectrum = torch.zeros(32, dtype=torch.cfloat)
    spectrum[[1, 30]] = torch.tensor([20, 12j])
    channel = torch.fft.ifftn(spectrum.view(grid)).view(1, 32, 1, 1)
    srs = seen.operator.back_project(seen.operator.apply(channel))
    assert mismatch(policies.OMPEstimator()(replace(seen, srs=srs)), channel) < 1e-3


@pytest.mark.parametrize("link", [LINK, {"antennas": 32}], ids=["combined", "plain"])
def test_omp_takes_no_more_atoms_than_it_may(link):
    estimate = policies.OMPEstimator(most_atoms=2)(draw("estimation", 20, **link).observation)
    used = (torch.fft.fft(estimate, dim=1).abs() > 1e-3).sum(1)
    assert used.max() == 2


def test_least_squares_explains_the_pilots():
    seen = draw("estimation", **LINK).observation
    explained = seen.operator.apply(policies.LSEstimator()(seen))
    assert mismatch(explained, seen.operator.received(seen.srs)) < 1e-4


@pytest.mark.parametrize(
    "name", ["AdaptiveEstimator", "SampleLMMSEEstimator", "WienerPrecoder", "SpectralPrecoder"]
)
def test_a_method_that_takes_the_srs_for_channel_plus_noise_refuses(name):
    with pytest.raises(InputError, match="needs a pilot from every antenna"):
        getattr(policies, name)().decide(draw("precoding", **LINK).observation)


def test_the_step_is_its_equation():
    operator = draw("estimation", array="upa:2x8x2", **LINK).observation.operator
    step = OperatorStep(inputs=2, width=3, mixes_parts=False)
    # [feature, sample, user, panel, antenna, subcarrier]
    edges, embedded = torch.randn(2, 3, 4, 2, 2, 16, 5, dtype=torch.cfloat)
    inputs = torch.randn(2, 4, 2, 2, 16, 5, dtype=torch.cfloat)
    a, b = (torch.view_as_complex(part.weight) for part in (step.of_edges, step.of_input))
    mixed = (edges + torch.tensordot(a, edges, 1)).flatten(3, 4)
    seen = (operator.back_projection @ operator.matrix @ mixed).view(edges.shape)
    expected = edges + embedded + torch.tensordot(b, inputs, 1) - seen

    pairs = [to_pairs(part) for part in (edges, inputs, embedded)]
    assert mismatch(to_complex(step(*pairs, PilotAttention(operator, pairs[0]))), expected) < 1e-5


@pytest.mark.parametrize("kind", [policies.ComplexPAGNNEstimator, policies.ComplexPAGNNPrecoder])
def test_the_step_is_there_only_with_an_operator(kind):
    plain, combined = kind(), kind()
    plain(draw("precoding").observation)
    combined(draw("precoding", **LINK).observation)
    added = combined.state_dict().keys() - plain.state_dict().keys()
    assert added
    assert all(name.startswith("operator_steps.") for name in added)
    with pytest.raises(InputError, match="has an operator_step"):
        combined(draw("precoding").observation)


@torch.no_grad()
def test_the_step_keeps_the_symmetries_and_serves_any_pilots():
    seen = draw("precoding", users=4, **LINK).observation
    policy = randomized(policies.ComplexPAGNNPrecoder(2, operator_step=True))
    assert equivariance_error(policy, seen, axis=2) < 1e-4
    phases = torch.exp(1j * torch.tensor([0.3, 2.0, -1.0, 3.0]))
    turned = policy(replace(seen, srs=seen.srs * phases[:, None]))
    assert mismatch(turned, policy(seen) * phases) < 1e-3
    other = draw("precoding", antennas=8, users=2, sounding=AnalogCombining(3)).observation
    assert policy(other).shape == (3, 8, 2)


@torch.no_grad()
@pytest.mark.parametrize(("without", "is_blind"), [("positions", True), ("gate", False)])
def test_only_without_positions_is_the_antennas_order_unknown(without, is_blind):
    policy = randomized(policies.ComplexPAGNNPrecoder(2, without=without))
    assert (equivariance_error(policy, draw("precoding").observation, axis=1) < 1e-4) == is_blind
