"""The C kernel gives what PyTorch alone gives, and nothing depends on having it."""

import shutil
from dataclasses import replace
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies import GNN1D2DPrecoder, GNN2DPrecoder, PAGNNPrecoder
from pagnn_lightning.policies.kernel import native
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.radio.arrays import UniformArray
from tests.helpers import draw, mismatch, randomized

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@pytest.fixture
def calls(monkeypatch):
    made, real = [], native.aggregate
    monkeypatch.setattr(native, "aggregate", lambda *inputs: made.append(1) or real(*inputs))
    return made


def literal(projected, attention):
    _, antennas, users, _ = projected.shape
    messages, query, key = projected.chunk(3, -1)
    weights = (torch.einsum("snkc,snjc->skjc", query, key) / antennas).tanh() / users
    over_antennas = torch.einsum("npc,spkc->snkc", attention, messages)
    return torch.cat([over_antennas, torch.einsum("skjc,snjc->snkc", weights, messages)], -1)


@given(
    samples=st.integers(1, 3),
    antennas=st.integers(1, 64),
    users=st.integers(1, 16),
    groups=st.integers(1, 3),
    threads=st.integers(1, 2),
)
def test_sums_and_gradients_equal_the_equations(samples, antennas, users, groups, threads):
    projected = torch.randn(samples, antennas, users, 24 * groups, requires_grad=True)
    attention = torch.randn(antennas, antennas, 8 * groups, requires_grad=True)
    inputs = [projected, attention]
    d_sums = torch.randn(16 * groups, users, antennas, samples).permute(3, 2, 1, 0)
    torch.set_num_threads(threads)
    try:
        fast = native.aggregate(*inputs)
        results = [fast, *torch.autograd.grad(fast, inputs, d_sums)]
    finally:
        torch.set_num_threads(1)
    slow = literal(projected.double(), attention.double())
    wanted = [slow, *torch.autograd.grad(slow, inputs, d_sums.double())]
    for actual, expected in zip(results, wanted, strict=True):
        assert mismatch(actual.detach(), expected.detach()) < 1e-5


def test_its_tanh_is_right_over_the_whole_range():
    score = torch.cat([torch.linspace(-12, 12, 8000), torch.logspace(-20, 30, 800)])
    score[0] = torch.nan
    ones = torch.ones_like(score).view(-1, 1, 1, 8)
    sums = native.aggregate(torch.cat([ones, ones, score.view_as(ones)], -1), torch.ones(1, 1, 8))
    actual = sums[..., 8:].flatten()
    torch.testing.assert_close(actual, score.tanh(), rtol=1e-6, atol=0, equal_nan=True)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    "build",
    [
        lambda: PAGNNPrecoder(2, width=16, layers=3),
        lambda: PAGNNPrecoder(2, width=8, layers=3, lag_window=3, domain="angular"),
        lambda: GNN2DPrecoder(2, width=8, layers=3, input_positions=True),
        lambda: GNN1D2DPrecoder(6, 2, width=8, layers=3, user_width=4),
    ],
)
def test_networks_are_the_same_without_it(build, training, calls, monkeypatch):
    seen = draw("precoding", antennas=6, users=3, array="upa:2x3").observation
    results = []
    for switch in "10":
        monkeypatch.setenv(native.SWITCH, switch)
        torch.manual_seed(0)
        policy = randomized(build()).train(training)
        srs = seen.srs.clone().requires_grad_()
        output = policy(replace(seen, srs=srs))
        gradients = torch.autograd.grad(output.real.sum(), [srs, *policy.parameters()])
        results.append((output, gradients, policy.state_dict()))
        assert len(calls) == 3
    torch.testing.assert_close(*results, atol=3e-5, rtol=1e-4)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", "true", "'"])
def test_a_machine_without_a_working_compiler_gets_the_same_result(compiler, calls, monkeypatch):
    policy, seen = randomized(PAGNNPrecoder(2, width=8)).eval(), draw("precoding").observation
    expected = policy(seen)
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(native, "library", native.library.__wrapped__)
    torch.testing.assert_close(policy(seen), expected)
    assert len(calls) == 5


@pytest.mark.parametrize(
    ("width", "antennas", "users"), [(12, 4, 2), (8, 65, 2), (8, 2, 65), (8, 64, 17)]
)
@pytest.mark.filterwarnings("ignore:.* directions alias")
def test_other_sizes_are_left_to_pytorch(width, antennas, users, calls):
    seen = draw("precoding", antennas=antennas, users=users).observation
    assert PAGNNPrecoder(2, width=width)(seen).isfinite().all()
    assert not calls


def test_pytorchs_own_transforms_still_work():
    policy = randomized(PAGNNPrecoder(2, width=8, layers=2)).eval()
    seen = draw("precoding", antennas=4, users=2).observation

    def decide(srs):
        return policy(replace(seen, srs=srs)).real

    stacked = torch.func.vmap(decide)(seen.srs[:, None])
    torch.testing.assert_close(stacked[:, 0], decide(seen.srs))

    def of_real(real):
        return decide(torch.complex(real, seen.srs.imag))

    jacobian = partial(torch.autograd.functional.jacobian, of_real, seen.srs.real.clone())
    for strategy in ("reverse-mode", "forward-mode"):
        torch.testing.assert_close(jacobian(vectorize=True, strategy=strategy), jacobian())


def test_a_users_hooks_and_subclasses_are_not_bypassed(calls):
    class Silent(PositionalAttention):
        def forward(self, edges, array):
            return 0 * edges

    seen, hooked = draw("precoding").observation, []
    first, second = PAGNNPrecoder(2), PAGNNPrecoder(2)
    first.gnn[1].combine.register_forward_hook(lambda *_: hooked.append(1))
    second.gnn[1].over_antennas = Silent(32)
    first(seen), second(seen)
    assert (hooked, calls) == ([1], [])


def test_an_array_that_does_not_fit_the_srs_is_refused():
    seen = draw("precoding", antennas=64).observation
    with pytest.raises(InputError, match="does not fit 64 antennas"):
        PAGNNPrecoder(2)(replace(seen, array=UniformArray(16)))


def test_a_gradient_can_be_differentiated_again(calls):
    inputs = [torch.randn(2, 3, 2, 24, requires_grad=True), torch.randn(3, 3, 8).requires_grad_()]
    results = []
    for aggregate in (native.aggregate, literal):
        first = torch.autograd.grad(aggregate(*inputs).square().sum(), inputs, create_graph=True)
        results.append(torch.autograd.grad(sum(part.square().sum() for part in first), inputs))
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-4)
