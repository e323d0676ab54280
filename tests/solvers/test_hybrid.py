"""Hybrid precoding: what the hardware allows, and how near it comes to the digital precoder."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.policies import PerfectWMMSEBound, WMMSEPrecoder
from pagnn_lightning.radio import Constraint, PerAntennaPower, sum_rate, wideband_sum_rate
from pagnn_lightning.radio.measures import normalize_power, power
from pagnn_lightning.radio.problem import Problem
from pagnn_lightning.solvers import rzf
from tests.helpers import draw, mismatch, shuffle_of


def decided(batch, **changes):
    bound = PerfectWMMSEBound(20)
    return bound.decide(replace(batch.input_for(bound), **changes))


@given(
    st.integers(1, 4),
    st.integers(0, 8),
    st.sampled_from([None, 1, 3]),
    st.sampled_from([{}, {"subcarriers": 7, "subcarrier_group": 3}, {"user_antennas": 2}]),
)
def test_the_factors_have_unit_modulus_and_the_whole_power(users, spare, bits, link):
    chains = users * link.get("user_antennas", 1) + spare
    decision = decided(draw("precoding", users=users, rf_chains=chains, phase_bits=bits, **link))
    assert decision.analog.shape == (3, 16, chains)  # One for the whole band.
    assert mismatch(decision.analog.abs(), torch.ones(1)) < 1e-5
    if bits:
        assert mismatch(decision.analog ** (2**bits), torch.ones(1)) < 1e-4
    product = torch.einsum("sac,sck...->sak...", decision.analog, decision.digital)
    assert mismatch(product, decision.precoder) < 1e-3
    assert mismatch(power(product).sum((1, 2)), torch.ones(1)) < 1e-3


@pytest.mark.parametrize(
    ("chains", "link"),
    [(6, {}), (9, {}), (12, {"subcarriers": 4, "subcarrier_group": 2})],
)
def test_two_chains_for_each_direction_give_the_digital_precoder(chains, link):
    batch = draw("precoding", users=3, antennas=32, rf_chains=chains, **link)
    assert mismatch(decided(batch).precoder, decided(batch, rf_chains=None)) < 2e-3


def test_it_is_as_good_as_the_usual_phases_of_the_channel_with_rzf_behind_them():
    batch = draw("precoding", 200, users=4, antennas=64, rf_chains=4)
    channel = batch.truth.channel
    basis = torch.linalg.qr(channel.sgn()).Q  # What the chains can send.
    beams = basis @ rzf(basis.mH @ channel, 0.1)
    usual = sum_rate(channel, normalize_power(normalize_power(beams, 1)), 0.1).mean()
    assert sum_rate(channel, decided(batch).precoder, 0.1).mean() > usual


def test_more_chains_and_more_bits_give_more_rate_on_a_band():
    batch = draw("precoding", 20, users=2, antennas=32, subcarriers=24, subcarrier_group=4)

    def rate(chains, bits=None):
        precoder = decided(batch, rf_chains=chains, phase_bits=bits).precoder
        return float(wideband_sum_rate(batch.truth.channel, precoder, 0.1).mean())

    rates = [rate(2, 1), rate(2, 2), rate(2), rate(3), rate(4), rate(8)]
    assert rates == sorted(rates)


def test_spare_chains_do_not_depend_on_the_users_order():
    seen, order = draw("precoding", users=4, rf_chains=6).observation, shuffle_of(4)
    moved = replace(seen, srs=seen.srs[:, :, order])
    expected = WMMSEPrecoder(5).decide(seen).precoder[:, :, order]
    assert mismatch(WMMSEPrecoder(5).decide(moved).precoder, expected) < 1e-3


def test_users_who_are_silent_or_alike_leave_it_finite():
    seen = draw("precoding", users=3, rf_chains=4).observation
    srs = seen.srs.clone()
    srs[0], srs[1, :, 0], srs[2, :, 0] = 0, 0, srs[2, :, 1]
    decision = WMMSEPrecoder(5).decide(replace(seen, srs=srs))
    assert mismatch(decision.analog.abs(), torch.ones(1)) < 1e-5
    assert power(decision.precoder).sum((1, 2)).tolist() == pytest.approx([0, 1, 1], abs=1e-4)


def test_each_antenna_keeps_to_its_limit():
    batch = draw("precoding", users=3, rf_chains=3)
    decision = decided(batch, problem=Problem(constraint=PerAntennaPower()))
    loads = 16 * power(decision.analog @ decision.digital).sum(2)
    assert loads.amax(1).tolist() == pytest.approx([1, 1, 1], abs=1e-3)


def test_a_constraint_that_no_scaling_meets_is_refused():
    class ConstantModulus(Constraint):
        def project(self, precoder):
            return normalize_power(precoder.sgn(), (1, 2))

    with pytest.raises(InputError, match="ConstantModulus may not allow"):
        decided(draw("precoding", rf_chains=8), problem=Problem(constraint=ConstantModulus()))
