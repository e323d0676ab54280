import sys
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.errors import OutOfRangeWarning
from pagnn_lightning.policies import (
    BlockDiagonalPrecoder,
    GreedyRZFPrecoder,
    GroupWMMSEPrecoder,
    WidebandWienerPrecoder,
)
from pagnn_lightning.policies.classical.precoders import WMMSEPrecoder
from pagnn_lightning.radio.measures import normalize_power, power, sum_rate
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.solvers.robust import robust_precoder
from pagnn_lightning.solvers.scheduling import ZERO_FORCING, greedy_choice
from pagnn_lightning.solvers.wmmse import rzf, wmmse
from tests import reference
from tests.helpers import draw


def awkward(kind, antennas, users):
    channel = draw("precoding", 4, antennas=antennas, users=users).truth.channel.cdouble()
    if kind == "identical users":
        channel[..., -1] = channel[..., 0]
    if kind == "an all-zero user":
        channel[..., 0] = 0
    return channel


kinds = st.sampled_from(["plain", "identical users", "an all-zero user"])


@given(kinds, st.integers(1, 8), st.integers(2, 10), st.floats(-20, 50))
def test_rate_never_falls(kind, antennas, users, snr_db):
    channel, noise_power = awkward(kind, antennas, users), 10 ** (-snr_db / 10)
    rates = [sum_rate(channel, wmmse(channel, noise_power, n), noise_power) for n in range(12)]
    assert torch.stack(rates).diff(dim=0).min() > -1e-7


@pytest.mark.parametrize("snr_db", [-20, 10, 50])
@pytest.mark.parametrize("users", [3, 9])
@pytest.mark.parametrize("kind", ["plain", "identical users", "an all-zero user"])
def test_awkward_channels_get_a_finite_precoder_of_unit_power(kind, users, snr_db):
    channel, noise_power = awkward(kind, 4, users).cfloat(), 10 ** (-snr_db / 10)
    precoder = wmmse(channel, noise_power)
    np.testing.assert_allclose(power(precoder).sum((1, 2)), 1, rtol=1e-5)
    gain = sum_rate(channel, precoder, noise_power) - sum_rate(
        channel, rzf(channel, noise_power), noise_power
    )
    assert gain.min() > -1e-3
    assert kind != "an all-zero user" or not precoder[..., 0].any()


def test_no_channel_at_all_gets_no_power():
    assert not wmmse(torch.zeros(1, 4, 2, dtype=torch.cfloat), 0.1).any()


def test_it_agrees_with_the_textbook_version():
    channel = draw("precoding", 10, antennas=8, users=4).truth.channel.cdouble()
    expected = [reference.sum_rate(h, reference.wmmse(h, 0.1, 150), 0.1) for h in channel.numpy()]
    np.testing.assert_allclose(
        sum_rate(channel, wmmse(channel, 0.1, 150), 0.1), expected, rtol=1e-3
    )


@pytest.mark.parametrize("snr_db", [0, 10, 30])
def test_stopping_a_converged_sample_loses_nothing(snr_db):
    """With a gradient, every sample takes all the iterations."""
    channel, noise_power = draw("precoding", 64).truth.channel.cdouble(), 10 ** (-snr_db / 10)
    stopped = sum_rate(channel, wmmse(channel, noise_power), noise_power)
    whole = sum_rate(channel, wmmse(channel.clone().requires_grad_(), noise_power), noise_power)
    torch.testing.assert_close(stopped, whole.detach(), rtol=1e-4, atol=0)
    assert snr_db > 10 or (stopped < whole - 1e-9).any()


def test_rzf_nulls_interference_when_there_is_no_noise():
    channel = torch.randn(6, 3, dtype=torch.complex128)
    received = channel.mH @ rzf(channel, 1e-12)
    torch.testing.assert_close(received, received[0, 0] * torch.eye(3).double())


def test_robust_precoder_with_no_error_reaches_wmmse():
    channel = draw("precoding", 50, antennas=8, users=4).truth.channel.cdouble()
    precoder = robust_precoder(channel, channel.new_zeros(50, 4, 8, 8), 0.1, 40)
    expected = sum_rate(channel, wmmse(channel, 0.1), 0.1).mean()
    assert sum_rate(channel, precoder, 0.1).mean() == pytest.approx(float(expected), rel=0.005)


def test_robust_precoder_ends_where_its_objective_is_flat():
    mean, root = torch.randn(1, 4, 2).cdouble(), 0.3 * torch.randn(1, 2, 4, 4, dtype=torch.cdouble)
    error = root @ root.mH
    precoder = robust_precoder(mean, error, 0.1, 300)[0].requires_grad_()
    v = precoder / precoder.norm()
    objective = 0
    for k in range(2):
        moment = mean[0, :, k].outer(mean[0, :, k].conj()) + error[0, k]
        gains = (v.mH @ moment @ v).diagonal().real
        objective += torch.log(1 + gains[k] / (gains[1 - k] + 0.1))
    assert torch.autograd.grad(objective, precoder)[0].abs().max() < 1e-6


SOLVERS = [
    wmmse,
    rzf,
    lambda h, n: robust_precoder(h, 0.1 * torch.eye(4).expand(len(h), 2, 4, 4), n),
]


@pytest.mark.parametrize("solve", SOLVERS)
def test_each_sample_may_have_its_own_noise_power(solve):
    channel, noise = torch.randn(2, 4, 2, dtype=torch.cdouble), torch.tensor([0.01, 3.0]).double()
    together = solve(channel, noise)
    rates = sum_rate(channel, together, noise[:, None])
    for sample in range(2):
        alone = solve(channel[[sample]], float(noise[sample]))[0]
        torch.testing.assert_close(together[sample], alone)
        torch.testing.assert_close(rates[sample], sum_rate(channel[sample], alone, noise[sample]))


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_noise_power_for_each_user_is_refused(solve):
    with pytest.raises(InputError, match=r"one for each sample, \[3\], but its shape is \[2\]"):
        solve(torch.randn(3, 4, 2, dtype=torch.cdouble), torch.tensor([0.1, 0.2]))


@given(st.integers(1, 12), st.integers(1, 8), st.integers(0, 60), st.integers(-10, 40))
def test_it_is_never_below_rzf_with_equal_powers(antennas, users, loss_db, snr_db):
    noise_power = 10 ** (-snr_db / 10)
    channel = torch.randn(20, antennas, users, dtype=torch.cdouble)
    channel *= 10 ** (torch.linspace(0, -loss_db, users) / 20)
    beams = channel @ torch.linalg.inv(
        channel.mH @ channel + users * noise_power * torch.eye(users)
    )
    even = beams / beams.norm(dim=1, keepdim=True) / users**0.5
    rates = [sum_rate(channel, v, noise_power) for v in (wmmse(channel, noise_power), even)]
    assert (rates[0] >= rates[1] - 1e-6).all()
    torch.testing.assert_close(wmmse(channel[0], noise_power), wmmse(channel[:1], noise_power)[0])


def test_a_rates_noise_may_be_each_samples_or_each_users_but_not_either():
    channel = torch.randn(3, 4, 2, dtype=torch.cfloat)
    for noise, whole in ((n := torch.rand(3), n[:, None]), (n := torch.rand(2), n[None])):
        assert torch.equal(sum_rate(channel, channel, noise), sum_rate(channel, channel, whole))
    with pytest.raises(InputError, match=r"give it as \[sample, 1\] or \[1, user\]"):
        sum_rate(channel[:2], channel[:2], torch.rand(2))


def slow_greedy_rate(channel, noise_power):
    """Try every user by RZF with equal powers and thrice the noise, while one raises the rate."""

    def rate_of(users):
        beams = normalize_power(normalize_power(rzf(channel[:, users], 3 * noise_power), 0))
        return float(sum_rate(channel[None, :, users], beams[None], noise_power))

    chosen, best = [], 0
    while len(chosen) < min(channel.shape):
        others = set(range(channel.shape[1])) - set(chosen)
        rate, user = max((rate_of([*chosen, user]), user) for user in others)
        if rate <= best:
            break
        chosen, best = [*chosen, user], rate
    return best, sorted(chosen)


def crowded(antennas, users):
    """Neighbouring antennas are alike, so serving as many users as there are antennas is costly."""
    torch.manual_seed(0)
    channel = torch.randn(12, antennas, users, dtype=torch.complex128)
    return (channel + channel.roll(1, 1)) / 2**0.5


@pytest.mark.parametrize("snr_db", [-30, 10, 50])
@pytest.mark.parametrize("users", [4, 9])
def test_the_greedy_choice_is_that_of_trying_every_user(users, snr_db):
    channel, noise_power = crowded(6, users), 10 ** (-snr_db / 10)
    channel[:4, :, 0] = 0.9 * channel[:4, :, 1]
    chosen = greedy_choice(channel / noise_power**0.5, torch.ones(12, users).double(), 3)
    for one, ours in zip(channel, chosen, strict=True):
        assert ours.nonzero().flatten().tolist() == slow_greedy_rate(one, noise_power)[1]


def test_zero_forcing_never_chooses_two_users_with_one_direction():
    channel = 100 * crowded(6, 5)
    channel[:, :, 0] = 0.9 * channel[:, :, 1]
    chosen = greedy_choice(channel, torch.ones(12, 5).double(), ZERO_FORCING)
    assert chosen[:, 1].any()
    assert not chosen[:, 0].any()


@pytest.mark.parametrize("snr_db", [20, 40])
@pytest.mark.parametrize("users", [7, 12])
@pytest.mark.parametrize("solver", ["wmmse", "robust"])
def test_at_full_load_and_a_high_snr_no_sample_ends_below_greedy_rzf(solver, users, snr_db):
    channel, noise_power = crowded(7, users), 10 ** (-snr_db / 10)
    if solver == "wmmse":
        precoder = wmmse(channel, noise_power)
    else:
        precoder = robust_precoder(channel, torch.zeros(12, users, 7, 7), noise_power)
    greedy = torch.tensor([slow_greedy_rate(one, noise_power)[0] for one in channel])
    assert (sum_rate(channel, precoder, noise_power) - greedy).min() > -1e-4


def test_a_samples_precoder_does_not_depend_on_the_others_snr():
    channel, noise_power = crowded(7, 7), torch.tensor([1e-1, 1e-4]).repeat(6).double()
    alone = [wmmse(one, noise) for one, noise in zip(channel, noise_power, strict=True)]
    torch.testing.assert_close(wmmse(channel, noise_power), torch.stack(alone))


def test_no_schedule_is_sought_at_an_ordinary_snr_or_for_an_uncertain_channel():
    channel, error = crowded(7, 7), 0.1 * torch.eye(7).expand(12, 7, 7, 7)
    with mock.patch.object(sys.modules[wmmse.__module__], "greedy_choice") as schedule:
        wmmse(channel, 0.1)
        robust_precoder(channel, error, 1e-4)
    schedule.assert_not_called()


@pytest.mark.parametrize(("snr_db", "schedules"), [(15, False), (20, True)])
@pytest.mark.parametrize("policy", [WMMSEPrecoder, GroupWMMSEPrecoder, WidebandWienerPrecoder])
def test_policies_schedule_only_on_links_with_a_high_snr(policy, snr_db, schedules):
    """The fingerprints of runs on other links rest on that, however strong a sample is."""
    link = {"antennas": 4, "users": 4, "subcarriers": 2, "speed_kmh": 0, "uplink_snr_db": 40}
    seen = draw("precoding", 2, **link, downlink_snr_db=snr_db).observation
    module = sys.modules[wmmse.__module__]
    with mock.patch.object(module, "greedy_choice", wraps=greedy_choice) as schedule:
        policy().decide(replace(seen, srs=10 * seen.srs))
    assert schedule.called == schedules


@pytest.mark.parametrize("scheduler", [GreedyRZFPrecoder, BlockDiagonalPrecoder])
def test_a_scheduler_says_when_it_cannot_honour_an_objective(scheduler):
    def decide(objective, **link):
        seen = draw("precoding", 2, antennas=2, **link).observation
        return scheduler().decide(replace(seen, problem=DEFAULT_PROBLEM.changed(objective, None)))

    with pytest.warns(OutOfRangeWarning, match="objective MaxMinRate: with one group"):
        decide("max-min", users=2)
    with pytest.warns(OutOfRangeWarning, match="objective ProportionalFairness: .* no rate"):
        decide("proportional-fair", users=6, subcarriers=2)
    with warnings.catch_warnings(action="error"):
        decide("sum-rate", users=6)
        assert decide("proportional-fair", users=3, subcarriers=12).ne(0).any((1, 3)).all()
