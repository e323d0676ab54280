import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning import InputError
from pagnn_lightning.radio.array_specs import make_array
from pagnn_lightning.radio.arrays import IrregularArray, UniformArray

uniform = st.builds(UniformArray, st.integers(1, 6), st.integers(1, 4), st.floats(0.1, 2))
point = st.tuples(*[st.integers(-8, 8).map(lambda eighths: eighths / 8)] * 3)
irregular = st.lists(point, min_size=1, max_size=6).map(tuple).map(IrregularArray)


@given(uniform | irregular)
def test_lags_are_the_distinct_differences_of_positions(array):
    positions, lags = array.positions(), array.lags()
    torch.testing.assert_close(lags[array.lag_index()], positions[:, None] - positions)
    assert len(lags.unique(dim=0)) == len(lags)


def test_ula_steering_vector_is_the_papers():
    azimuth = torch.tensor(0.4, dtype=torch.float64)
    expected = torch.exp(1j * math.pi * torch.arange(8) * azimuth.sin().double())
    actual = UniformArray(8).steering(azimuth, 0 * azimuth)
    torch.testing.assert_close(actual, expected, check_dtype=False)


def test_upa_is_numbered_row_by_row():
    azimuth, elevation = torch.tensor(0.4), torch.tensor(-0.3)
    across = torch.exp(1j * math.pi * torch.arange(3) * azimuth.sin() * elevation.cos())
    up = torch.exp(1j * math.pi * torch.arange(2) * elevation.sin())
    actual = make_array("upa:2x3", 6).steering(azimuth, elevation)
    torch.testing.assert_close(actual, torch.kron(up, across))


def test_upa_with_no_shape_is_the_squarest():
    assert make_array("upa", 128).grid == (8, 16)


@pytest.mark.parametrize(
    ("spec", "antennas", "cause"),
    [
        ("upa:4x4", 12, "16 antennas, but the channel has 12"),
        ("circle", 4, "Unknown array"),
        ([[0, 0], [0, 1]], 2, r"\[x, y, z\]"),
        ("ula", 4097, "at most 4,096"),
    ],
)
def test_bad_arrays_are_refused(spec, antennas, cause):
    with pytest.raises(InputError, match=cause):
        make_array(spec, antennas)
