"""The public layers and backbones: on any grid, with a user's own features, and compiled."""

from copy import deepcopy
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.nn.functional import leaky_relu

from pagnn_lightning import InputError, policies
from pagnn_lightning.policies import (
    PAGNN,
    ComplexPAGNN,
    DotProductAttention,
    EdgeGNN,
    EdgeLayer,
    MaxAggregation,
    MeanAggregation,
    PositionalAttention,
)
from pagnn_lightning.policies.pairs import to_pairs
from pagnn_lightning.radio import UniformArray
from tests.helpers import draw, mismatch, randomized, shuffle_of

ARRAY = UniformArray(6)
BACKBONES = {
    "paper": (partial(PAGNN, width=4, layers=2, batch_norm=False), torch.float32),
    "complex": (partial(ComplexPAGNN, width=4, layers=1, user_layers=2), torch.cfloat),
}


def test_a_layer_on_five_axes_is_its_equation():
    attention, positional = DotProductAttention(2, 3), PositionalAttention(3)
    axes = {"a": MeanAggregation(), "b": attention, "c": None}
    axes |= {"d": positional, "e": MaxAggregation()}
    layer = randomized(EdgeLayer(2, 4, axes, messages=3))
    d, line = torch.randn(2, 3, 4, 2, 5, 6, 2), UniformArray(5)

    m, query, key = (d @ map.weight.T for map in (layer.process, attention.query, attention.key))
    score = torch.einsum("sabcdef,sajcdef->sbjf", query, key) / (3 * 2 * 5 * 6)
    parts = [
        d,
        m.mean(1, keepdim=True).expand_as(m),
        torch.einsum("sbjf,sajcdef->sabcdef", score.tanh() / 4, m),
        torch.einsum("fdj,sabcjef->sabcdef", positional.matrix(line), m),
        m.amax(5, keepdim=True).expand_as(m),
    ]
    expected = leaky_relu(torch.cat(parts, -1) @ layer.combine.weight.T + layer.combine.bias)
    assert mismatch(EdgeGNN([layer])(d, d=line), expected) < 1e-5


def test_a_gnn_of_device_pairs_follows_their_order_at_any_size():
    axes = {"transmitters": MeanAggregation(), "receivers": MaxAggregation()}
    gnn = EdgeGNN([EdgeLayer(1, 8, axes), EdgeLayer(8, 1, axes, hidden=False)])
    for pairs in (4, 9):
        gains, order = torch.rand(2, pairs, pairs, 1), shuffle_of(pairs)
        assert mismatch(gnn(gains[:, order][:, :, order]), gnn(gains)[:, order][:, :, order]) < 1e-5


def test_a_wrong_shape_or_a_missing_array_is_named():
    gnn = EdgeGNN([EdgeLayer(2, 1, {"elements": PositionalAttention(2)})])
    with pytest.raises(InputError, match=r"\[samples, elements, 2 features\].*\[3, 2, 6\]"):
        gnn(torch.ones(3, 2, 6), elements=ARRAY)
    with pytest.raises(InputError, match="array for each axis"):
        gnn(torch.ones(3, 6, 2))


@pytest.mark.parametrize("name", BACKBONES)
def test_a_backbone_has_outputs_for_each_edge_antenna_or_user(name):
    build, dtype = BACKBONES[name]
    gnn, features = randomized(build(3, 2)), torch.randn(2, 6, 4, 3, dtype=dtype)
    edges = gnn(features, ARRAY)
    assert (edges.shape, edges.dtype) == ((2, 6, 4, 2), dtype)
    for outputs_for, other_axis in [("antenna", 2), ("user", 1)]:
        pooling = build(3, 2, outputs_for=outputs_for)
        pooling.load_state_dict(gnn.state_dict())
        assert mismatch(pooling(features, ARRAY), edges.mean(other_axis)) < 1e-6


@pytest.mark.parametrize("name", BACKBONES)
def test_a_backbone_refuses_what_it_was_not_built_for(name):
    build, dtype = BACKBONES[name]
    with pytest.raises(InputError, match="outputs_for"):
        build(3, 2, outputs_for="users")
    with pytest.raises(InputError, match="3 features"):
        build(3, 2)(torch.ones(2, 6, 4, 5, dtype=dtype), ARRAY)
    with pytest.raises(InputError, match="6 antennas"):
        build(3, 2)(torch.ones(2, 12, 4, 3, dtype=dtype), ARRAY)


def test_a_step_of_ones_own_follows_each_complex_layer():
    gnn = ComplexPAGNN(1, 1, width=4, layers=2, user_layers=1, user_antennas=2)
    features, seen = torch.randn(2, 6, 4, 1, dtype=torch.cfloat), []

    def silence_the_last(number, edges):
        seen.append((number, edges.shape))
        return 0 * edges if number == 2 else edges

    assert not gnn(features, ARRAY, after_layer=silence_the_last).any()
    assert seen == [(number, (2, 4, 2, 4, 1, 6, 1)) for number in range(3)]


def test_mixed_precision_rounds_only_the_gates():
    gnn, features = ComplexPAGNN(1, 1), torch.randn(2, 6, 4, 1, dtype=torch.cfloat)
    with torch.autocast("cpu", torch.bfloat16):  # Untrained, every gate's gain is zero.
        mixed = gnn(features, ARRAY)
    assert mismatch(mixed, gnn(features, ARRAY)) < 1e-6


def test_pytorchs_own_transforms_work():
    policy = randomized(policies.PAGNNPrecoder(2, width=8, layers=2)).eval()
    seen = draw("precoding", antennas=4, users=2).observation

    def decide(srs):
        return policy(replace(seen, srs=srs)).real

    torch.testing.assert_close(torch.func.vmap(decide)(seen.srs[:, None])[:, 0], decide(seen.srs))


@pytest.mark.filterwarnings("ignore::UserWarning:torch", "ignore::DeprecationWarning:torch")
@pytest.mark.parametrize(
    ("kind", "link"),
    [
        (policies.PAGNNPrecoder, {"antennas": 6}),
        (policies.WidebandPAGNNEstimator, {"antennas": 4, "subcarriers": 200}),
        (policies.ComplexPAGNNEstimator, {"antennas": 40}),
        (policies.WidebandComplexPAGNNPrecoder, {"array": "upa:1x2x2", "subcarriers": 40}),
    ],
)
def test_a_network_compiles_to_one_graph_without_complex_numbers(kind, link):
    """Uncompiled, all but the first have FFTs."""
    depth = {"user_layers": 1} if kind is policies.WidebandComplexPAGNNPrecoder else {}
    policy, seen = kind(width=4, layers=2, **depth), draw(kind.task, 2, users=2, **link).observation
    policy(seen)
    srs, graphs = to_pairs(seen.srs), []

    def keep_graph(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    expected = randomized(policy).on_pairs(srs, seen)
    compiled = torch.compile(policy.on_pairs, backend=keep_graph, fullgraph=True, dynamic=False)
    assert mismatch(compiled(srs, seen), expected) < 1e-4
    compiled(srs, deepcopy(seen))  # As from a worker, with an array that is equal but another.
    (graph,) = graphs
    values = [node.meta.get("example_value") for node in graph.graph.nodes]
    assert {value.dtype for value in values if torch.is_tensor(value)} <= {torch.float, torch.long}
