import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.radio.measures import power, sum_rate
from pagnn_lightning.solvers.robust import robust_precoder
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
