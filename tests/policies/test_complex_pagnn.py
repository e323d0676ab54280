"""Complex PA-GNN against its equations in complex numbers, and its symmetries."""

import math
from dataclasses import replace

import pytest
import torch

from pagnn_lightning import InputError, policies
from pagnn_lightning.policies import network
from pagnn_lightning.policies.complex_pagnn.frames import Beams, Delays
from pagnn_lightning.policies.complex_pagnn.layers import attend_to_users
from pagnn_lightning.policies.pairs import Pair, to_complex, to_pairs
from pagnn_lightning.radio.array_specs import make_array
from pagnn_lightning.radio.axes import Axis
from tests import reference
from tests.helpers import draw, equivariance_error, mismatch, randomized

CPU = torch.device("cpu")
RING = [[math.cos(step), math.sin(step), 0] for step in range(6)]
ARRAYS = ["ula", "upa:2x3", "upa:1x3x2", RING]
NETWORKS = [
    policies.ComplexPAGNNEstimator,
    policies.ComplexPAGNNPrecoder,
    policies.WidebandComplexPAGNNEstimator,
    policies.WidebandComplexPAGNNPrecoder,
]


def case(kind, array="ula", antennas=6, users=4, subcarriers=40, **arguments):
    band = {"subcarriers": subcarriers, "comb": 2} if kind.is_wideband else {}
    band |= {"subcarrier_group": 7} if band and kind.task == "precoding" else {}
    sizes = {"antennas": antennas, "users": users, "subframes": 2}
    seen = draw(kind.task, array=array, **sizes, **band).observation
    arguments |= {"user_layers": 2} if kind.task == "precoding" else {}
    return randomized(kind(2, width=4, layers=2, **arguments)), seen


def on_complex(function, *values):
    return to_complex(function(*(Pair(each.real, each.imag) for each in values)).stacked())


def there_and_back(transform, values):
    return on_complex(transform.synthesise, on_complex(transform.analyse, values))


@pytest.mark.parametrize(
    ("spec", "antennas", "subcarriers"),
    [("ula", 5, 0), ("ula", 40, 0), ("upa:1x3x2", 6, 0), ("upa:1x3x2", 6, 20), ("ula", 3, 50)],
)
def test_values_and_gradients_are_those_of_the_complex_equations(spec, antennas, subcarriers):
    """Beyond 32 antennas or subcarriers, the transforms are FFTs."""
    array, share = make_array(spec, antennas), 0.4 if subcarriers else None
    gnn = policies.ComplexPAGNN(3, 2, 4, 2, 2, gate_width=5, conditions=1, delay_share=share)
    gnn = randomized(gnn).double()
    features = torch.randn(2, antennas, 3, subcarriers or 1, 3, dtype=torch.cdouble)
    features.requires_grad_()
    literal = reference.complex_pagnn(gnn, features, array.polarizations, [0.3])
    fast = gnn(features.squeeze(3), array, [0.3]).reshape(literal.shape)
    target = torch.randn_like(literal)
    inputs = [features, *gnn.parameters()]
    results = [
        (output, torch.autograd.grad((output - target).abs().sum(), inputs))
        for output in (fast, literal)
    ]
    # The beams' places are rounded to float32.
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-5)


def test_weights_are_stored_under_the_names_that_released_files_have():
    policy, _ = case(policies.ComplexPAGNNPrecoder)
    holder = torch.nn.ModuleDict({"policy": policy})
    state = holder.state_dict()
    assert list(state)[:2] == ["policy.embed.weight", "policy.layers.0.gate.first"]
    holder.load_state_dict({name: torch.ones_like(weight) for name, weight in state.items()})
    assert all((weight == 1).all() for weight in policy.parameters())


def phase_error(policy, seen):
    """How far turning each user's SRS by its own phase is from turning its output alike."""
    turns = torch.polar(torch.ones(4), torch.tensor([0.0, 1, 2.5, -2]))

    def turned(values):
        return (values.movedim(Axis.USER, -1) * turns).movedim(-1, Axis.USER)

    return mismatch(policy.decide(replace(seen, srs=turned(seen.srs))), turned(policy.decide(seen)))


@pytest.mark.parametrize("array", ARRAYS, ids=["ula", "upa", "two polarisations", "ring"])
@pytest.mark.parametrize("kind", NETWORKS)
@torch.no_grad()
def test_it_follows_each_users_phase_and_the_users_order(kind, array):
    policy, seen = case(kind, array)
    assert phase_error(policy, seen) < 1e-4
    assert equivariance_error(policy, replace(seen, sounded=None), Axis.USER) < 1e-4
    assert equivariance_error(policy, seen, Axis.ANTENNA) > 0.01


@pytest.mark.parametrize("without", ["complex", "gate", "bound", "tapers"])
@torch.no_grad()
def test_only_real_features_lose_the_phase(without):
    policy, seen = case(policies.ComplexPAGNNPrecoder, without=without)
    assert policy.method == f"pagnn-complex-no-{without}"
    assert (phase_error(policy, seen) > 0.01) == (without == "complex")


@torch.no_grad()
def test_with_a_constant_gate_the_estimator_is_linear():
    for without, is_linear in [("gate", True), (None, False)]:
        policy, seen = case(policies.ComplexPAGNNEstimator, without=without)
        tripled = policy.decide(replace(seen, srs=3 * seen.srs))
        assert (mismatch(tripled, 3 * policy.decide(seen)) < 1e-5) == is_linear


@torch.no_grad()
def test_the_order_of_antennas_at_given_positions_does_not_matter():
    policy, seen = case(policies.ComplexPAGNNPrecoder, RING)
    shuffled = make_array([RING[place] for place in (1, 2, 0, 3, 4, 5)], 6)
    assert equivariance_error(policy, seen, Axis.ANTENNA, shuffled) < 1e-4


@pytest.mark.parametrize("kind", NETWORKS)
def test_the_same_weights_serve_any_size_and_all_have_a_gradient(kind):
    policy, _ = case(kind)
    for link in [("upa:2x3", 6, 3, 9), ("ula", 1, 1, 2), ("ula", 40, 2, 70)]:
        torch.view_as_real(policy.decide(case(kind, *link)[1])).prod(-1).sum().backward()
    for name, weight in policy.named_parameters():
        assert 0 < weight.grad.norm() < math.inf, name


@torch.no_grad()
def test_a_precoder_is_told_the_downlink_snr_but_not_the_srs_noise_or_the_speed():
    policy, seen = case(policies.ComplexPAGNNPrecoder)
    precoder = policy.decide(seen)
    assert policy.decide(replace(seen, noise_power=3.0, doppler=0.4)).equal(precoder)
    assert mismatch(policy.decide(replace(seen, downlink_noise_power=0.001)), precoder) > 0.01


@pytest.mark.parametrize(("spec", "antennas"), [("ula", 5), ("ula", 48), ("upa:6x7", 42)])
def test_a_plane_wave_fills_its_own_beam_and_comes_back_whole(spec, antennas):
    array = make_array(spec, antennas)
    beams = Beams(array, None, torch.float32, CPU)
    across, up = -2 / array.columns, 0 if array.is_level else 1 / array.rows
    wave = array.steering(*torch.tensor([across / math.sqrt(1 - up**2), up]).asin())
    height, strongest = on_complex(beams.analyse, wave).abs().max(0)
    assert height == pytest.approx(math.sqrt(antennas))
    assert beams.places[[2, 4], strongest].tolist() == pytest.approx([-across, up])
    values = torch.randn(3, antennas, dtype=torch.cfloat)
    assert mismatch(there_and_back(beams, values), values) < 1e-5


def test_any_positions_return_a_plane_wave_from_any_direction():
    array = make_array(torch.rand(9, 3).mul(2).tolist(), 9)
    beams, waves = Beams(array, None, torch.float32, CPU), array.steering(*torch.randn(2, 20))
    assert mismatch(there_and_back(beams, waves), waves) < 0.02


def test_each_user_keeps_its_own_delays():
    turns = torch.tensor([3.3, 60.7])[:, None] * torch.arange(96) / 96
    paths = torch.polar(torch.ones(2, 96), -2 * math.pi * turns)[None, None, :, None, None]
    delays = Delays(to_pairs(paths), 1 / 6)
    assert on_complex(delays.analyse, paths).shape[-1] == 32
    assert (there_and_back(delays, paths) - paths).abs().square().mean() < 0.02
    assert on_complex(delays.analyse, paths.flip(2)).abs().square().sum() < 0.01 * 2 * 96


def test_the_attention_over_users_is_its_equation():
    query, key, value = torch.randn(3, 1, 1, 4, 2, 5, 1, dtype=torch.cfloat)
    expected = torch.zeros_like(value)
    for k in range(4):
        for j in range(4):
            score = (query[0, 0, k] * key[0, 0, j].conj()).mean()
            expected[0, 0, k] += score / (1 + score.abs() ** 2).sqrt() * value[0, 0, j] / 2
    assert mismatch(on_complex(attend_to_users, query, key, value), expected) < 1e-5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"width": 5}, "even"), ({"user_layers": -1}, "user_layers"), ({"without": "x"}, "without")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        policies.ComplexPAGNNPrecoder(2, **arguments)


def test_an_unknown_array_is_refused():
    policy, seen = case(policies.ComplexPAGNNEstimator)
    with pytest.raises(InputError, match="geometry"):
        policy.decide(replace(seen, array=make_array("unknown", 6)))


@pytest.mark.parametrize("kind", [policies.ComplexPAGNNEstimator, policies.ComplexPAGNNPrecoder])
def test_inference_in_place_and_in_parts_gives_what_a_training_step_does(kind, monkeypatch):
    policy, seen = case(kind, antennas=40)
    seen, calls = seen.with_subcarrier_axis(), []
    with_gradients = policy(seen)
    monkeypatch.setattr(network, "CPU_ENTRIES_AT_ONCE", 1)
    policy.register_forward_hook(lambda *_: calls.append(None))
    with torch.inference_mode():
        assert mismatch(policy.eval()(seen), with_gradients) < 1e-5
    assert len(calls) == len(seen.srs) > 1
