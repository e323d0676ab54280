"""Precoding resource groups."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning.radio.groups import Groups


@given(st.integers(1, 30), st.integers(1, 40))
def test_groups_hold_each_subcarrier_once(subcarriers, size):
    groups, numbers = Groups(subcarriers, size), torch.arange(subcarriers)
    expected = [part.tolist() for part in numbers.split(size)]
    members = zip(groups.split(numbers).tolist(), groups.counts, strict=True)
    assert [part[:count] for part, count in members] == expected
    centres = [part[len(part) // 2] for part in expected for _ in part]
    assert groups.spread(groups.centres).tolist() == centres
