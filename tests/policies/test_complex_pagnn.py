"""Complex PA-GNN against its equations, its symmetries, and its kernel against PyTorch."""

import math
import shutil
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError, policies
from pagnn_lightning.policies.complex_pagnn.frames import Beams, Delays
from pagnn_lightning.policies.complex_pagnn.gate import Gate
from pagnn_lightning.policies.complex_pagnn.layers import attend_to_users
from pagnn_lightning.policies.kernel import gating, native
from pagnn_lightning.radio.array_specs import make_array
from pagnn_lightning.radio.axes import Axis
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
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


def case(kind, array="ula", antennas=6, users=4, subcarriers=40, **arguments):
    band = {"subcarriers": subcarriers, "comb": 2} if kind.is_wideband else {}
    band |= {"subcarrier_group": 7} if band and kind.task == "precoding" else {}
    sizes = {"antennas": antennas, "users": users, "subframes": 2}
    seen = draw(kind.task, array=array, **sizes, **band).observation
    arguments |= {"user_layers": 2} if kind.task == "precoding" else {}
    return randomized(kind(2, width=4, layers=2, **arguments)), seen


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
    beams = Beams(array, None, torch.cfloat, CPU)
    across, up = -2 / array.columns, 0 if array.is_level else 1 / array.rows
    wave = array.steering(*torch.tensor([across / math.sqrt(1 - up**2), up]).asin())
    height, strongest = beams.analyse(wave).abs().max(0)
    assert height == pytest.approx(math.sqrt(antennas))
    assert beams.places[[2, 4], strongest].tolist() == pytest.approx([-across, up])
    values = torch.randn(3, antennas, dtype=torch.cfloat)
    assert mismatch(beams.synthesise(beams.analyse(values)), values) < 1e-5


def test_any_positions_return_a_plane_wave_from_any_direction():
    array = make_array(torch.rand(9, 3).mul(2).tolist(), 9)
    beams, waves = Beams(array, None, torch.cfloat, CPU), array.steering(*torch.randn(2, 20))
    assert mismatch(beams.synthesise(beams.analyse(waves)), waves) < 0.02


def test_each_user_keeps_its_own_delays():
    turns = torch.tensor([3.3, 60.7])[:, None] * torch.arange(96) / 96
    paths = torch.polar(torch.ones(2, 96), -2 * math.pi * turns)[None, None, :, None, None]
    delays = Delays(paths, 1 / 6)
    assert delays.analyse(paths).shape[-1] == 32
    assert (delays.synthesise(delays.analyse(paths)) - paths).abs().square().mean() < 0.02
    assert delays.analyse(paths.flip(2)).abs().square().sum() < 0.01 * 2 * 96


def test_the_attention_over_users_is_its_equation():
    query, key, value = torch.randn(3, 1, 1, 4, 2, 5, 1, dtype=torch.cfloat)
    expected = torch.zeros_like(value)
    for k in range(4):
        for j in range(4):
            score = (query[0, 0, k] * key[0, 0, j].conj()).mean()
            expected[0, 0, k] += score / (1 + score.abs() ** 2).sqrt() * value[0, 0, j] / 2
    assert mismatch(attend_to_users(query, key, value), expected) < 1e-5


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


@needs_compiler
@given(
    shape=st.tuples(*(st.integers(1, most) for most in (4, 2, 3, 2, 4, 40))),
    hidden=st.sampled_from([4, 12]),
    is_wideband=st.booleans(),
    bound=st.sampled_from([2.0, None]),
    scale=st.sampled_from([0, 1e-3, 1, 1e3]),
    threads=st.integers(1, 2),
)
def test_the_kernel_gives_pytorchs_gate_and_gradients(
    shape, hidden, is_wideband, bound, scale, threads
):
    shape = (2 * shape[0], *shape[1:])
    gate = randomized(Gate(shape[0], 3, hidden, is_wideband, bound, sees_input=True))
    beams = (scale * torch.randn(shape, dtype=torch.cfloat)).requires_grad_()
    places, d_weighed = torch.randn(3, shape[-1]), torch.randn(shape, dtype=torch.cfloat).conj()
    inputs = [beams, *gate.parameters()]
    assert gating.serves(beams, places, *gate.parameters())
    torch.set_num_threads(threads)
    try:
        fast = gate(beams, places)
        results = [fast, *torch.autograd.grad(fast, inputs, d_weighed)]
    finally:
        torch.set_num_threads(1)
    slow = gate.double()(beams.cdouble(), places.double())
    wanted = [slow, *torch.autograd.grad(slow, inputs, d_weighed.cdouble())]
    for actual, expected in zip(results, wanted, strict=True):
        assert (actual - expected).abs().max() <= 2e-4 * expected.abs().max()


@needs_compiler
@given(shape=st.tuples(*(st.integers(1, most) for most in (6, 7, 9, 2, 20, 1))))
def test_the_kernel_gives_pytorchs_attention_over_users_and_gradients(shape):
    *inputs, d_sums = (torch.randn(shape, dtype=torch.cfloat).requires_grad_() for _ in range(4))
    fast, slow = attend_to_users(*inputs), attend_to_users(*(part.cdouble() for part in inputs))
    assert "_Attend" in fast.grad_fn.next_functions[0][0].name()
    results = (
        [sums, *torch.autograd.grad(sums, inputs, d_sums.conj().to(sums))] for sums in (fast, slow)
    )
    assert max(map(mismatch, *results)) < 1e-5


@needs_compiler
def test_second_derivatives_and_other_gate_widths_are_left_to_pytorch():
    policy, seen = case(policies.ComplexPAGNNPrecoder)

    def curvature():
        weights = list(policy.parameters())
        slopes = torch.autograd.grad(policy(seen).real.sum(), weights, create_graph=True)
        return torch.autograd.grad(sum(slope.square().sum() for slope in slopes), weights)

    with native.switched_off():
        expected = curvature()
    assert max(map(mismatch, curvature(), expected)) < 1e-3
    odd, _ = case(policies.ComplexPAGNNPrecoder, gate_width=5)
    assert phase_error(odd, seen) < 1e-4
