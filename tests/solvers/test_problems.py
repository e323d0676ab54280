"""Every objective under every constraint, against an optimiser that shares no code with ours."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from pagnn_lightning.radio import (
    Constraint,
    MaxMinRate,
    Objective,
    PerAntennaPower,
    ProportionalFairness,
    SumRate,
    TotalPower,
    user_rates,
)
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.problem import Problem
from pagnn_lightning.solvers import wmmse
from pagnn_lightning.solvers.robust import group_precoder
from pagnn_lightning.solvers.wmmse import group_wmmse
from tests.helpers import draw, sampled

NOISE, WEIGHTS = 0.1, np.array([1.0, 2.0, 0.7])


class Efficiency(Objective):
    def score(self, rates, weights, power):
        return (weights * rates).sum(-1) / (power + 0.3)


class PerHalf(Constraint):
    """Two amplifiers, each for half of the ports."""

    at_most = True

    def loads(self, powers):
        return 2 * powers.unflatten(1, (2, -1)).sum(2).repeat_interleave(powers.shape[1] // 2, 1)

    def project(self, precoder):
        busiest = self.loads(precoder.abs().square().sum(2).mean(2)).amax(1).clamp(min=1)
        return precoder / busiest.sqrt()[:, None, None, None]


SCORES = {
    SumRate: lambda r, w, p: w @ r,
    ProportionalFairness: lambda r, w, p: np.exp(w @ np.log(r + 1e-12) / w.sum()),
    MaxMinRate: lambda r, w, p: (w * r).min(),
    Efficiency: lambda r, w, p: w @ r / (p + 0.3),
}
LIMITS = {  # Each maps powers [antenna, subcarrier] to loads that must not exceed 1.
    "total": (TotalPower, lambda p: p.sum(0)),
    "at most": (lambda: TotalPower(at_most=True), lambda p: p.sum(0)),
    "per antenna": (PerAntennaPower, lambda p: len(p) * p.mean(1)),
    "per half": (PerHalf, lambda p: 2 * p.mean(1).reshape(2, -1).sum(1)),
}


def rates_of(channel, beams, error, antennas):
    """Both are `[antenna, user × its antenna or its stream, subcarrier]`."""
    users = channel.shape[1] // antennas
    received = np.einsum("nkf,njf->fkj", channel.conj(), beams)
    received = received.reshape(len(received), users, antennas, users, -1)
    each = np.einsum("fkajd,fkbjd->fkjab", received, received.conj())
    sent = (abs(beams) ** 2).sum(0).T.reshape(len(received), users, -1).sum(2)
    each = each + error * sent[:, None, :, None, None] * np.eye(antennas)
    total = each.sum(2) + NOISE * np.eye(antennas)
    others = total - np.einsum("fkkab->fkab", each)
    return (np.linalg.slogdet(total)[1] - np.linalg.slogdet(others)[1]).mean(0) / np.log(2)


def by_slsqp(objective, loads, is_exact, rates, shape, weights):
    def beams(x):
        return x[:-1].view(complex).reshape(shape)

    def powers(x):
        return (abs(beams(x)) ** 2).sum(1)

    def score(x):
        return SCORES[objective](rates(beams(x)), weights, powers(x).sum(0).mean())

    limits = [{"type": "eq" if is_exact else "ineq", "fun": lambda x: 1 - loads(powers(x))}]
    if objective is MaxMinRate:  # The last variable is a floor under all the terms.
        limits.append({"type": "ineq", "fun": lambda x: weights * rates(beams(x)) - x[-1]})
    goal = (lambda x: -x[-1]) if objective is MaxMinRate else (lambda x: -score(x))
    random, size = np.random.default_rng(0), 2 * np.prod(shape)
    starts = (np.append(random.normal(0, (shape[2] / size) ** 0.5, size), 0) for _ in range(3))
    ends = (minimize(goal, x, method="SLSQP", constraints=limits).x for x in starts)
    return max(score(x) for x in ends if loads(powers(x)).max() < 1.001)


LINKS = {  # Antennas, users, their antennas, subcarriers, and the variance of the channel's error.
    "known": (4, 3, 1, 1, 0),
    "uncertain": (4, 3, 1, 1, 0.05),
    "band": (4, 2, 1, 2, 0.01),
    "two antennas": (4, 2, 2, 1, 0),
}


def ours_and_the_best(objective, limit, link, seed):
    (antennas, users, own, subcarriers, error), (constraint, loads) = LINKS[link], LIMITS[limit]
    generator, shape = torch.Generator().manual_seed(seed), (antennas, users * own, subcarriers)
    channel = torch.randn(1, *shape, dtype=torch.cdouble, generator=generator)
    channel *= torch.logspace(0.2, -0.2, users).repeat_interleave(own)[:, None]
    weights, groups = WEIGHTS[:users], Groups(subcarriers, 1)
    problem = Problem(objective(), constraint()), torch.tensor(weights)
    if error:
        covariance = error * torch.eye(antennas).cdouble().expand(1, users, -1, -1)
        beams = group_precoder(channel, covariance, NOISE, groups, 20, *problem)[0].numpy()
    else:
        beams = group_wmmse(channel, NOISE, groups, 100, *problem, own, own)[0].numpy()
    powers = (abs(beams) ** 2).sum(1)
    assert loads(powers).max() < 1 + 1e-6

    def rates(beams):
        return rates_of(channel[0].numpy(), beams, error, own)

    ours = SCORES[objective](rates(beams), weights, powers.sum(0).mean())
    return ours, by_slsqp(objective, loads, limit == "total", rates, shape, weights)


@pytest.mark.parametrize("link", sampled(LINKS))
@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("objective", SCORES)
def test_the_solver_comes_within_a_percent_of_an_independent_optimiser(objective, limit, link):
    ours, best = ours_and_the_best(objective, limit, link, seed=0)
    assert ours > 0.99 * best


@pytest.mark.parametrize("noise_power", [1, 0.1, 0.001])
def test_max_min_is_the_balancing_of_the_sinrs_on_the_dual_uplink(noise_power):
    channel = draw("precoding", 6, gain_spread_db=20).truth.channel.cdouble()
    powers = torch.ones(6, 8).double() / 8
    for _ in range(300):
        covariance = (channel * powers[:, None]) @ channel.mH + noise_power * torch.eye(16)
        gains = (channel.conj() * torch.linalg.solve(covariance, channel)).sum(1).real
        sinrs = powers * gains / (1 - powers * gains)
        powers = powers / sinrs / (powers / sinrs).sum(1, keepdim=True)
    ours = user_rates(channel, wmmse(channel, noise_power, objective="max-min"), noise_power)
    torch.testing.assert_close(ours.amin(1), torch.log2(1 + sinrs).amin(1), rtol=0.01, atol=0)


def test_one_user_with_several_antennas_gets_water_filling():
    channel = torch.randn(5, 6, 3, 1, dtype=torch.cdouble) * torch.tensor([[1], [0.5], [0.1]])
    beams = group_wmmse(channel, NOISE, Groups(1, 1), 300, user_antennas=3, streams=3)
    for own, precoder in zip(channel.numpy(), beams.numpy(), strict=True):
        floors = NOISE / np.linalg.svd(own[..., 0])[1] ** 2
        level = min((1 + floors[:count].sum()) / count for count in (1, 2, 3))
        capacity = np.log2(np.maximum(level / floors, 1)).sum()
        assert rates_of(own, precoder, 0, 3)[0] == pytest.approx(capacity, rel=1e-4)


@pytest.mark.parametrize("objective", ["sum-rate", "proportional-fair", "max-min"])
@pytest.mark.parametrize("constraint", ["total", "per-antenna"])
def test_silent_and_unweighted_users_get_nothing_and_cost_the_others_nothing(objective, constraint):
    channel, problem = (
        torch.randn(4, 6, 4).cdouble(),
        {"objective": objective, "constraint": constraint},
    )
    channel[:, :, 0], channel[0] = 0, 0
    beams = wmmse(channel, NOISE, 40, user_weights=torch.tensor([1, 0, 1, 1]), **problem)
    assert not beams[:, :, :2].any()
    assert not beams[0].any()
    alone = wmmse(channel[..., 2:], NOISE, 40, **problem)
    rates = (user_rates(channel[..., 2:], each, NOISE).sum(1) for each in (beams[..., 2:], alone))
    torch.testing.assert_close(*rates, rtol=0.01, atol=0)
