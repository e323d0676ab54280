"""Linear prediction in time."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning.solvers.extrapolation import LOADING, burg_extrapolate, wiener_extrapolate


@given(st.integers(1, 8), st.integers(1, 5))
def test_levinsons_recursion_is_the_dense_wiener_filter(subframes, horizon):
    shifts, powers = torch.randn(5).double(), 10 * torch.rand(5).double()

    def correlation(lag):
        return (powers * torch.exp(1j * shifts * lag[..., None])).sum(-1)

    ages, samples = torch.arange(subframes), torch.randn(subframes, dtype=torch.cdouble)
    noise = (1 + LOADING * powers.sum()) * torch.eye(subframes)
    ahead = correlation(horizon + ages)
    taps = ahead @ torch.linalg.inv(correlation(ages - ages[:, None]) + noise)
    mean, error = wiener_extrapolate([*samples], powers.sum(), [*correlation(ages[1:])], [*ahead])
    torch.testing.assert_close(mean, taps @ samples)
    torch.testing.assert_close(error, powers.sum() - (taps @ ahead.conj()).real)


def test_burgs_method_follows_a_wave_and_knows_an_autoregression():
    wave = 2j * torch.exp(0.7j * torch.arange(6))
    ahead, unexplained = burg_extrapolate(wave[:3], 1, 3, lambda values: values)
    assert (complex(ahead), float(unexplained)) == pytest.approx((complex(wave[5]), 0), abs=1e-5)

    values = [*torch.zeros(2, 20_000, dtype=torch.cfloat)]
    for _ in range(40):
        values.append(1.2j * values[-1] + 0.6 * values[-2] + torch.randn_like(values[0]))
    ahead, unexplained = burg_extrapolate(torch.stack(values[-6:-2]), 2, 2, torch.mean)
    least = 1 + 1.2**2  # The two innovations that can't be known.
    assert float((ahead - values[-1]).abs().square().mean()) == pytest.approx(least, rel=0.03)
    strength = values[-1].abs().square().mean()
    assert float(unexplained.mean() * strength) == pytest.approx(least, rel=0.05)
