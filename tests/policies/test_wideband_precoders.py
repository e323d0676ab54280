"""Precoders on a wideband link."""

import math
from dataclasses import replace

import pytest
import torch

from pagnn_lightning import policies
from pagnn_lightning.radio import Axis
from tests.helpers import equivariance_error, mismatch, randomized, unconstrained
from tests.links import PRECODERS, grouped


@pytest.mark.parametrize("name", PRECODERS)
@torch.no_grad()
def test_every_precoder_keeps_the_contract(name):
    policy = randomized(PRECODERS[name]()).eval()
    seen = grouped(2, subcarriers=14, comb=2, unused_subcarriers=[0, 6]).observation
    precoder = policy.decide(seen)
    torch.testing.assert_close(precoder.abs().square().sum((1, 2)), torch.ones(2, 14))
    assert all(torch.equal(part, part[..., :1].expand_as(part)) for part in precoder.split(4, -1))
    spoiled = replace(seen, srs=seen.srs.where(seen.mask(), math.nan)[1:])
    assert mismatch(policy.decide(spoiled).abs(), precoder[1:].abs()) < 2e-2
    if "gnn" in name:
        whole = grouped(2, subcarriers=8).observation
        assert equivariance_error(randomized(policy), whole, Axis.USER) < 1e-4


def test_a_users_own_precoder_can_leave_axes_to_its_base_class():
    class Matched(policies.Precoder):
        modelled_axes = (Axis.SUBCARRIER, Axis.SUBFRAME, Axis.ANTENNA)

        def forward(self, observation):
            return observation.srs[:, :, -1]

    seen = grouped(2).observation
    assert torch.equal(unconstrained(Matched(), seen), seen.srs[:, :, :, -1])
