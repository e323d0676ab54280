"""FLOPs against counts by hand, and the paper's propositions as a run records them."""

from itertools import pairwise

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef

from pagnn_lightning.data import EstimationData, PrecodingData
from pagnn_lightning.policies import (
    Estimator,
    PAGNNEstimator,
    PAGNNPrecoder,
    TransformerEstimator,
    TransformerPrecoder,
    VanillaGNNEstimator,
    WienerPrecoder,
)
from pagnn_lightning.policies.classical.precoders import WMMSEPrecoder
from pagnn_lightning.policies.flops import count_flops
from pagnn_lightning.policies.symmetry import equivariance_error
from pagnn_lightning.radio import Axis
from pagnn_lightning.tasks import EstimationTask, PrecodingTask
from pagnn_lightning.tasks.cost import measure_cost
from tests.helpers import TINY, draw, randomized, runs

N, K, L, WIDTH = 16, 8, 3, 32


def cost_of(policy):
    if isinstance(policy, Estimator):
        return measure_cost(EstimationTask(policy), EstimationData(antennas=N, subframes=L))
    return measure_cost(PrecodingTask(policy), PrecodingData(antennas=N, users=K, subframes=L))


def test_the_flops_of_pagnn():
    products = 0
    for inputs, outputs in pairwise([2 * L, *[WIDTH] * 4, 2]):
        messages = max(inputs, outputs)
        products += N * K * 3 * inputs * messages  # Messages, queries and keys.
        products += messages * K * N * N  # The sum over antennas.
        products += messages * 2 * K * K * N  # The users' scores, and their sum.
        products += N * K * (inputs + 2 * messages) * outputs
    assert cost_of(PAGNNPrecoder(L))["flops"] == 2 * products


def test_the_flops_of_the_transformer():
    layer = N * (4 + 2 * 4) * WIDTH**2 + 2 * N * N * WIDTH  # The linear maps, and the attention.
    ends = N * WIDTH * (2 * L * K + 2 * K)
    assert cost_of(TransformerPrecoder(K, L))["flops"] == 2 * (5 * layer + ends)


def test_the_flops_of_wmmse():
    product, solve = 8 * K**3, 4 * (2 / 3 + 2) * K**3
    ends = 4 * (4 * N * K**2 - 4 / 3 * K**3) + 8 * N * K**2  # The way into the span, and back.
    start, update = product + solve, 2 * product + solve  # Its products: HᴴV, and the system.
    # A short run starts from RZF and from RZF with equal powers. Three scores choose between them.
    checks = 3 * (product + 6 * K)
    expected = ends + start + 2 * 9 * update + checks
    assert cost_of(WMMSEPrecoder(iterations=9))["flops"] == pytest.approx(expected, rel=1e-4)


def test_work_outside_pytorch_has_no_count():
    class InNumPy(Estimator):
        def forward(self, observation):
            return torch.from_numpy(2 * observation.srs.numpy())

    assert "flops" not in cost_of(InNumPy())


@pytest.mark.parametrize(
    ("build", "symmetries"),
    [
        (lambda: VanillaGNNEstimator(L), {"user", "antenna"}),
        (lambda: TransformerEstimator(L, positional_encoding=False), {"user", "antenna"}),
        (lambda: PAGNNEstimator(L, domain="spatial"), {"user"}),
        (lambda: PAGNNPrecoder(L), {"user"}),
        (lambda: TransformerPrecoder(K, L), set()),
        (WMMSEPrecoder, {"user", "antenna"}),
    ],
)
def test_the_symmetries_are_those_of_the_papers_propositions(build, symmetries):
    cost = cost_of(randomized(build()))
    for axis in ("user", "antenna"):
        assert cost[f"{axis}_error"] < 1e-4 if axis in symmetries else cost[f"{axis}_error"] > 1e-2


def test_a_tested_run_records_its_cost(pagnn):
    pagnn("fit", "--config=precoding/gnn-2d", *TINY, "--then_test")
    tags = runs()[1][0].data.tags
    assert all(float(tags[f"cost.{name}"]) > 0 for name in ("flops", "latency_ms", "training_s"))
    assert f"{int(tags['cost.flops']):,}" in pagnn("report").out


def test_a_users_antennas_are_permuted_together():
    seen = draw("precoding", 1, users=3, user_antennas=2, streams=1).observation
    assert equivariance_error(WienerPrecoder(), seen, Axis.USER) < 1e-3


@pytest.mark.parametrize(
    "link",
    [
        {"users": 4, "user_weights": (1, 2, 3, 4)},
        {"users": 4, "gain_spread_db": 20, "power_control": 1},
        {"users": 1, "user_weights": (2,)},
    ],
)
def test_a_users_weight_and_snr_are_permuted_with_it(link):
    cost = measure_cost(PrecodingTask(WienerPrecoder()), PrecodingData(antennas=8, **link))
    assert cost["user_error"] < 1e-3


def test_counting_keeps_no_intermediate_result():
    class Repeats(Estimator):
        def forward(self, observation):
            first = observation.srs * 2
            address, later = StorageWeakRef(first.untyped_storage()), first * 2
            del first
            assert address.expired()
            return later

    assert count_flops(Repeats(), draw("estimation", 1).observation) == 0


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_counting_changes_no_result(mode):
    """A solver that stops by itself would otherwise be counted for other iterations."""
    results = []

    class Conjugates(torch.nn.Module):
        def forward(self, values):
            with mode():
                results.append((torch.linalg.vecdot(values, values), torch.linalg.pinv(values)))
            return values

    values = draw("precoding", 1).truth.channel
    Conjugates()(values)
    count_flops(Conjugates(), values)
    torch.testing.assert_close(*results)
