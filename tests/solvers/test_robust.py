"""The robust step for a group of subcarriers."""

from dataclasses import replace

import pytest
import torch

from pagnn_lightning import policies
from pagnn_lightning.radio import sum_rate, wideband_sum_rate
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.solvers import robust
from pagnn_lightning.solvers.robust import group_precoder, robust_precoder
from pagnn_lightning.solvers.wmmse import rzf, wmmse
from tests.helpers import draw
from tests.links import grouped, rate


def test_on_a_flat_channel_a_group_gets_the_narrowband_precoders_rate():
    channel, error = draw("precoding", 20).truth.channel, 0.05 * torch.eye(16).expand(20, 8, 16, 16)
    flat = channel[..., None] * torch.exp(1j * torch.rand(20, 1, 8, 5) * 6)  # Phases don't matter.
    cases = [
        (None, 0, rzf(channel, 0.1), 1e-4),
        (None, 100, wmmse(channel, 0.1), 5e-3),
        (error, 20, robust_precoder(channel, error, 0.1), 2e-3),
    ]
    for covariance, iterations, narrowband, tolerance in cases:
        ours = group_precoder(flat, covariance, 0.1, Groups(5, 3), iterations)
        expected = float(sum_rate(channel, narrowband, 0.1).mean())
        assert float(wideband_sum_rate(flat, ours, 0.1).mean()) == pytest.approx(
            expected, tolerance
        )


def test_the_step_for_a_group_beats_that_for_its_middle_and_larger_groups_cost_rate():
    batch = grouped(subcarrier_group=12)
    seen = replace(batch.observation, truth=batch.truth)
    rates = [
        rate(batch, policies.PerfectGroupBound().decide(replace(seen, subcarrier_group=size)))
        for size in (1, 12, 48)
    ]
    assert rates == sorted(rates, reverse=True)
    assert rates[1] > rate(batch, policies.PerfectWMMSEBound(20).decide(seen)) + 1


def test_twenty_iterations_nearly_finish_the_climb():
    """That takes the momentum: without it they are 1.4% short."""
    channel = draw("precoding", 30).truth.channel.cdouble()
    error = 0.002 * torch.eye(16).expand(30, 8, 16, 16)
    early, late = (
        sum_rate(channel, robust_precoder(channel, error, 0.01, n), 0.01).mean() for n in (20, 300)
    )
    assert early > 0.995 * late


def test_a_band_too_large_to_hold_at_once_gives_the_same_precoder(monkeypatch):
    mean, error = (
        torch.randn(2, 4, 3, 14, dtype=torch.cfloat),
        0.1 * torch.eye(4).expand(2, 3, 4, 4),
    )
    whole = robust.group_precoder(mean, error, 0.1, Groups(14, 3), 20)
    monkeypatch.setattr(robust, "MOMENT_ENTRIES", 2 * 3 * 4**2)
    torch.testing.assert_close(robust.group_precoder(mean, error, 0.1, Groups(14, 3), 20), whole)
