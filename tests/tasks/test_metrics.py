import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import sem

from pagnn_lightning.tasks.metrics import Mean, RatioDb


@given(st.lists(st.floats(0, 100, width=32), min_size=2, max_size=40), st.integers(1, 9))
def test_mean_and_standard_error_ignore_the_batching(values, batch_size):
    metric = Mean()
    for batch in torch.tensor(values).split(batch_size):
        metric.update(batch)
    np.testing.assert_allclose(metric.compute(), (np.mean(values), sem(values)), atol=1e-5)


def test_sums_go_on_growing_where_float32_would_stall():
    metric = Mean()
    for value in (2.0**24, 1.0, 1.0, 1.0):
        metric.update(torch.tensor([value]))
    assert float(metric.compute()[0]) == (2**24 + 3) / 4


def test_ratio_states_its_own_scatter():
    results = []
    for _ in range(400):
        metric, power = RatioDb(), torch.empty(200).exponential_()
        metric.update(0.1 * power * torch.empty(200).exponential_(), power)
        results.append(metric.compute())
    ratios, stderrs = torch.tensor(results).T
    assert ratios.mean() == pytest.approx(-10, abs=0.1)
    assert stderrs.mean() == pytest.approx(float(ratios.std()), rel=0.1)
