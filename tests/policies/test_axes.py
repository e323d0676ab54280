"""A policy names the axes that it models, and the others become samples."""

from itertools import permutations

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.policies import (
    AdaptiveEstimator,
    Estimator,
    LMMSEEstimator,
    Observation,
    Precoder,
)
from pagnn_lightning.radio import Axis, UniformArray
from pagnn_lightning.radio.axes import CHANNEL_AXES, fold, unfold
from tests.helpers import draw, unconstrained

CHOICES = [axes for count in (1, 2, 3) for axes in permutations(CHANNEL_AXES[1:], count)]


@given(st.sampled_from(CHOICES), st.lists(st.integers(1, 3), min_size=4, max_size=4))
def test_unfolding_undoes_folding(axes, shape):
    values = torch.randn(shape)
    folded = fold(values, axes)
    assert list(folded.shape[1:]) == [shape[axis] for axis in axes]
    assert torch.equal(unfold(folded, axes, shape), values)


def test_policies_of_a_few_axes_serve_whole_observations():
    class Smooth(Estimator):
        modelled_axes = (Axis.SUBFRAME, Axis.ANTENNA)

        def forward(self, observation):
            return observation.srs.cumsum(1)

    class Matched(Precoder):
        modelled_axes = (Axis.SUBFRAME, Axis.ANTENNA)

        def forward(self, observation):
            return observation.srs[:, -1]

    seen = draw("precoding").observation
    assert torch.equal(Smooth()(seen), seen.srs.cumsum(Axis.SUBFRAME))
    assert torch.equal(unconstrained(Matched(), seen), seen.srs[..., -1])


def test_a_subclass_with_its_own_forward_still_sees_every_axis():
    class Halved(LMMSEEstimator):
        def forward(self, observation):
            assert observation.srs.shape == (3, 16, 8, 2)
            return super().forward(observation) / 2

    seen = draw("precoding").observation
    assert torch.equal(2 * Halved()(seen), LMMSEEstimator()(seen))


def test_a_precoder_must_model_the_subframes():
    class Blind(Precoder):
        modelled_axes = (Axis.ANTENNA,)

        def forward(self, observation):
            return observation.srs

    with pytest.raises(InputError, match="must model subframes"):
        Blind()(draw("precoding").observation)


def test_a_narrowband_precoder_gets_the_pilot_tone_nearest_to_each_groups_centre():
    class Echo(Precoder):
        def forward(self, observation):
            return observation.srs[..., 0]

    numbers = torch.arange(12).cfloat().view(1, 1, 1, 1, 12)
    sounded = torch.isin(torch.arange(12), torch.tensor([0, 3, 5, 9]))
    seen = Observation(numbers, 0.1, UniformArray(1), sounded=sounded, subcarrier_group=4)
    assert unconstrained(Echo(), seen).real.flatten().tolist() == [3] * 4 + [5] * 4 + [9] * 4


@torch.no_grad()
def test_a_narrowband_estimator_promises_nothing_between_the_pilot_tones():
    seen = draw("estimation", antennas=8, subcarriers=6, comb=2).observation
    variance = AdaptiveEstimator(1, 8, 1).adapted_posterior(seen).error_variance
    assert variance[..., ::2].max() < 0.2
    assert (variance[..., 1::2] == 1).all()
