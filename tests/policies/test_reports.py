"""Limited feedback: what the reports convey, and what each half of the link may know."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.policies import (
    BeamReport,
    CodebookReport,
    ComplexPAGNNEstimator,
    ComplexPAGNNPrecoder,
    Estimator,
    FeedbackLink,
    LMMSEEstimator,
    PerfectRZFBound,
    Precoder,
    Report,
    TwoStagePrecoder,
    WMMSEPrecoder,
)
from pagnn_lightning.policies.reports.base import from_bits, to_bits
from pagnn_lightning.radio import DownlinkPilots, squared_cosine
from pagnn_lightning.radio.measures import normalize_power, power
from tests.helpers import draw, mismatch, randomized


def fdd(samples=3, bits=30, pilots=8, **link):
    return draw("precoding", samples, link="fdd", sounding=DownlinkPilots(pilots, bits), **link)


def link_of(batch):
    seen = batch.observation
    return FeedbackLink(seen.feedback_bits, seen.array, seen.prior, seen.operator)


def conveyed(report, channel, link):
    return report.decode(report.encode(channel, link), link)


@given(st.lists(st.integers(0, 10), min_size=1, max_size=6), st.integers(0, 3))
def test_numbers_come_back_from_their_bits(widths, spare):
    numbers = [torch.randint(2**width, (5,)) for width in widths]
    bits = to_bits(numbers, widths, sum(widths) + spare)
    assert bits.shape == (5, sum(widths) + spare)
    assert all(map(torch.equal, from_bits(bits, widths), numbers))


@given(st.integers(1, 130), st.integers(0, 4), st.integers(1, 9))
def test_a_report_has_exactly_its_bits_whatever_the_channel(bits, beams, pilots):
    batch = fdd(bits=bits, pilots=pilots, antennas=16)
    report, link = BeamReport(beams) if beams else CodebookReport(), link_of(batch)
    channel = batch.truth.channel[:, :, 0] * torch.tensor([0, 1, 1e6])[:, None]
    sent = report.encode(channel, link)
    assert (sent.shape, sent.dtype) == ((3, bits), torch.bool)
    assert report.decode(sent, link).isfinite().all()


@pytest.mark.parametrize("bits", [10, 20, 30])
def test_the_codebook_is_near_the_best_quantiser_of_a_direction(bits):
    link, received = link_of(fdd(bits=bits)), torch.randn(400, 8, dtype=torch.cfloat)
    reported = conveyed(CodebookReport(), link.operator.back_project(received), link)
    error = 1 - squared_cosine(received, link.operator.received(reported)).mean()
    scale = 2 ** (-bits / 7)
    assert 7 / 8 * scale < error < 1.15 * scale  # No codebook can be below the first.


def test_beams_convey_two_paths_better_with_each_few_bits():
    errors = []
    for bits in (10, 20, 30, 50):
        batch = fdd(300, bits)
        channel = batch.truth.channel[:, :, 0]
        reported = conveyed(BeamReport(), channel, link_of(batch))
        errors.append(1 - float(squared_cosine(channel, reported).mean()))
    assert errors == sorted(errors, reverse=True)
    assert errors[0] == pytest.approx(0.25, abs=0.04)  # One beam misses the weaker path.
    assert errors[-1] < 0.003
    gains_db = 10 * (power(reported).sum(1) / power(channel).sum(1)).log10()
    assert gains_db.abs().median() < 0.1


def test_beams_need_a_ula():
    policy = TwoStagePrecoder(LMMSEEstimator(), WMMSEPrecoder(), BeamReport())
    with pytest.raises(InputError, match=r"needs a ULA.*use CodebookReport"):
        policy.decide(fdd(array="upa").observation)


class Listening(Precoder):
    """Notes what the base station is given."""

    def forward(self, observation):
        self.seen = observation
        return normalize_power(observation.srs[..., -1])


@pytest.mark.parametrize("report", [BeamReport(), CodebookReport(), None], ids=type)
def test_the_base_station_is_given_what_the_bits_say_and_nothing_else(report):
    batch, listening = fdd(users=3), Listening()
    estimator = randomized(ComplexPAGNNEstimator(1, layers=1, operator_step=True))
    policy = TwoStagePrecoder(estimator, listening, report) if report else listening
    bits = policy.decide(batch.input_for(policy)).bits
    assert bits.shape == (3, 3, 30)
    decoded = (report or CodebookReport()).decode(bits.flatten(0, 1), link_of(batch))
    assert torch.equal(listening.seen.srs[..., 0], decoded.view(3, 3, 64).mT)
    assert listening.seen.truth is None


class Eavesdropping(Estimator):
    def forward(self, observation):
        return observation.srs.sum(2, keepdim=True).expand_as(observation.srs)


def test_a_user_reports_from_its_own_pilots_alone():
    seen = fdd(users=3).observation
    others_changed = torch.cat([seen.srs[:, :, :1], seen.srs[:, :, 1:].flip(0)], 2)
    policy = TwoStagePrecoder(Eavesdropping(), WMMSEPrecoder(1), BeamReport())
    first, second = (policy.decide(replace(seen, srs=s)).bits for s in (seen.srs, others_changed))
    assert torch.equal(first[:, 0], second[:, 0])
    assert not torch.equal(first[:, 1], second[:, 1])


def test_the_rates_gradient_reaches_the_users_half_through_the_bits():
    batch = fdd()
    estimator = randomized(ComplexPAGNNEstimator(1, layers=1, operator_step=True))
    policy = TwoStagePrecoder(estimator, WMMSEPrecoder(2), BeamReport())
    power(batch.truth.channel.mH @ policy.decide(batch.observation).precoder).sum().backward()
    assert all(weight.grad.abs().max() > 0 for weight in estimator.parameters())


def test_a_report_that_sends_more_than_its_bits_is_refused():
    class Analog(Report):
        def encode(self, channel, link):
            return channel[:, : link.bits]

    policy = TwoStagePrecoder(LMMSEEstimator(), WMMSEPrecoder(), Analog())
    with pytest.raises(InputError, match=r"Analog.encode must return boolean \[vector, 30 bits\]"):
        policy.decide(fdd().observation)


def test_no_stage_may_be_a_bound():
    with pytest.raises(InputError, match="no bound, but is PerfectRZFBound"):
        TwoStagePrecoder(LMMSEEstimator(), PerfectRZFBound())


@pytest.mark.parametrize("link", [{}, {"subcarriers": 6, "subcarrier_group": 3, "comb": 2}])
def test_on_plain_srs_two_stages_are_one_after_the_other(link):
    seen = draw("precoding", users=2, **link).observation
    policy = TwoStagePrecoder(LMMSEEstimator(), WMMSEPrecoder(5), noise_margin=3)
    estimated = replace(seen, srs=LMMSEEstimator()(seen), sounded=None, downlink_noise_power=0.3)
    assert mismatch(policy.decide(seen), WMMSEPrecoder(5).decide(estimated)) < 1e-5


def test_both_stages_take_their_sizes_from_their_first_input():
    policy = TwoStagePrecoder(ComplexPAGNNEstimator(), ComplexPAGNNPrecoder())
    assert policy.is_trainable
    policy.decide(fdd().observation)
    assert len(policy.estimator.gnn.operator_steps) == len(policy.estimator.gnn.layers)
    assert policy.precoder.subframes == 1
