"""The paper's claims about PA-GNN."""

from dataclasses import replace

import pytest
import torch

from pagnn_lightning.policies import PAGNNEstimator, PAGNNPrecoder
from pagnn_lightning.policies.pagnn import attention as positional
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.radio.arrays import IrregularArray, UniformArray
from pagnn_lightning.radio.measures import normalize_power
from tests import reference
from tests.helpers import draw, equivariance_error, randomized, shuffle_of

SCATTERED = [[0, 0, 0], [0.1, 0.6, 0], [0, 1.1, 0.3], [0.4, 0.2, 0.9], [0, 2, 0], [0, 0, 1]]

# The slow references take few directions.
pytestmark = pytest.mark.filterwarnings("ignore:7 directions alias")


@pytest.mark.parametrize(
    ("array", "fft"),
    [("ula", False), ("ula", True), ("upa:2x3", False), ("upa:2x3", True), (SCATTERED, False)],
)
@pytest.mark.parametrize("kind", [PAGNNEstimator, PAGNNPrecoder])
def test_fast_layers_equal_the_literal_update_equation(kind, array, fft, monkeypatch):
    monkeypatch.setattr(positional, "_fft_is_faster", lambda *_: fft)
    policy = randomized(kind(2, width=5, layers=3, domain="spatial", directions=7)).double()
    seen = draw("precoding", antennas=6, users=3, array=array).observation
    srs = seen.srs.cdouble().requires_grad_()
    fast = policy(replace(seen, srs=srs))
    literal = reference.pagnn(policy, srs, reference.embedding(seen.array, 7))
    if kind is PAGNNPrecoder:
        literal = normalize_power(literal[..., 0])
    target = torch.randn_like(literal)
    results = [
        (output, torch.autograd.grad((output - target).abs().sum(), [srs, *policy.parameters()]))
        for output in (fast, literal)
    ]
    torch.testing.assert_close(*results, atol=1e-9, rtol=1e-7)


def is_toeplitz(matrices, rows, columns):
    inner = matrices.narrow(rows, 1, matrices.shape[rows] - 1).narrow(
        columns, 1, matrices.shape[columns] - 1
    )
    return torch.equal(inner, matrices[tuple(slice(size) for size in inner.shape)])


def test_attention_is_toeplitz_for_a_ula():
    matrix = randomized(PositionalAttention(3)).matrix(UniformArray(6))
    assert is_toeplitz(matrix, 1, 2)
    assert len(matrix[0].unique()) == 2 * 6 - 1


def test_attention_is_block_toeplitz_for_a_upa():
    matrix = randomized(PositionalAttention(2)).matrix(UniformArray(columns=4, rows=3))
    blocks = matrix.view(2, 3, 4, 3, 4)
    assert is_toeplitz(blocks, 1, 3)
    assert is_toeplitz(blocks, 2, 4)
    assert not is_toeplitz(matrix, 1, 2)
    assert len(matrix[0].unique()) == 5 * 7


@pytest.mark.parametrize("array", ["ula", "upa:2x3", SCATTERED])
@pytest.mark.parametrize("kind", [PAGNNEstimator, PAGNNPrecoder])
def test_it_is_equivariant_to_antennas_only_if_their_positions_move_too(kind, array):
    policy = randomized(kind(2, width=8, domain="spatial")).eval()
    seen = draw("precoding", antennas=6, users=3, array=array).observation
    moved = IrregularArray(tuple(map(tuple, seen.array.positions()[shuffle_of(6)].tolist())))
    assert equivariance_error(policy, seen, axis=1) > 1e-3
    assert equivariance_error(policy, seen, axis=1, array=moved) < 1e-5


def test_lag_window_leaves_only_the_mean_beyond_its_reach():
    attention = randomized(PositionalAttention(2, gain=0.1, lag_window=3))
    small, large = (
        attention.matrix(UniformArray(n)) - attention.bias[..., None] / n for n in (4, 32)
    )
    assert large[:, 0, 3:].abs().max() < 1e-8
    assert large[:, 0, :3].abs().min() > 1e-4
    torch.testing.assert_close(large[:, :4, :4], small)


@pytest.mark.parametrize(("array", "grid"), [("ula", (6,)), ("upa:2x3", (2, 3))])
def test_angular_domain_is_the_same_network_between_unitary_dfts(array, grid):
    angular = randomized(PAGNNEstimator(1, width=4, domain="angular")).eval()
    spatial = PAGNNEstimator(1, width=4, domain="spatial").eval()
    spatial.load_state_dict(angular.state_dict())
    seen = draw("estimation", antennas=6, array=array).observation
    inverse = torch.from_numpy(reference.grid_steering(grid, grid)).cfloat() / 6**0.5
    angles = spatial(replace(seen, srs=torch.einsum("ng,snkl->sgkl", inverse.conj(), seen.srs)))
    torch.testing.assert_close(angular(seen), torch.einsum("ng,sgkl->snkl", inverse, angles))


def test_a_large_array_is_filtered_without_its_matrix(monkeypatch):
    attention, array = randomized(PositionalAttention(2, lag_window=8)), UniformArray(1024)
    edges = torch.randn(2, 256, 1024)
    expected = edges @ attention.matrix(array).mT
    monkeypatch.delattr(PositionalAttention, "matrix")
    torch.testing.assert_close(attention(edges, array), expected, atol=1e-3, rtol=0)
