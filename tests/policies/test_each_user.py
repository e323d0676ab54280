"""Quantities that differ between users."""

from dataclasses import replace

import pytest
import torch

import pagnn_lightning as pagnn
from pagnn_lightning.policies import Estimator, Precoder
from pagnn_lightning.radio import Axis, sum_rate
from tests.helpers import draw, mismatch, unconstrained
from tests.links import grouped


class ByDoppler(Estimator):
    def forward(self, observation):
        return observation.srs * observation.of_each_user("doppler")


class OverAntennas(ByDoppler):
    modelled_axes = (Axis.ANTENNA,)
    splits_polarizations = True

    def forward(self, observation):
        return observation.srs * observation.of_each_user("doppler")


class Last(Precoder):
    def forward(self, observation):
        return (observation.srs * observation.of_each_user("doppler"))[..., -1]


@pytest.mark.parametrize("kind", [ByDoppler, OverAntennas, Last])
@pytest.mark.parametrize("shape", [(), (4,), (6, 4)])
def test_each_users_value_follows_that_user_through_the_adapter(kind, shape):
    seen, values = grouped(subcarrier_group=1).observation, torch.rand(shape)
    given = replace(seen, user_doppler=values) if shape else replace(seen, doppler=float(values))
    expected = seen.srs * values.expand(6, 4)[:, None, :, None, None]
    assert (
        mismatch(unconstrained(kind(), given), expected[:, :, :, -1] if kind is Last else expected)
        < 1e-6
    )
    with pytest.raises(pagnn.InputError, match=r"user_doppler must be .* \[4\] or \[6, 4\]"):
        kind()(replace(seen, user_doppler=torch.ones(6)))


@torch.no_grad()
def test_the_robust_precoder_gains_by_each_users_downlink_noise():
    batch, noise = draw("precoding", 40, users=4), torch.tensor([10, 1, 0.1, 0.01])
    policy, seen = pagnn.load("adaptive", "precoding"), batch.observation
    blind, aware = (
        sum_rate(batch.truth.channel, policy(each), noise[None]).mean()
        for each in (seen, replace(seen, user_downlink_noise_power=noise))
    )
    assert aware > blind + 0.3
