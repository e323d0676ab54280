"""Filling in between pilot tones."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning.solvers.combs import Comb, interpolate
from pagnn_lightning.solvers.toeplitz import continued_mean, solve_spectrum
from tests.helpers import mismatch
from tests.links import nmse_db

masks = st.lists(st.booleans(), min_size=1, max_size=20).filter(any).map(torch.tensor)


@given(masks)
def test_interpolation_is_numpys(sounded):
    values, places = torch.randn(len(sounded), dtype=torch.cfloat), np.arange(len(sounded))
    expected = np.interp(places, places[sounded.numpy()], values[sounded].numpy())
    np.testing.assert_allclose(interpolate(values, sounded), expected, atol=1e-5)


@given(masks)
def test_a_comb_gives_back_the_sounded_subcarriers(sounded):
    srs = torch.randn(2, 3, len(sounded), dtype=torch.cfloat) * sounded
    comb = Comb(srs, sounded)
    assert mismatch(comb.on_subcarriers(comb.srs) * sounded, srs) < 1e-5


@pytest.mark.parametrize("delay", [-0.3, 0.0, 0.013, 0.6])
def test_a_comb_fills_in_a_path_at_any_delay_within_its_period(delay):
    path = torch.exp(-2j * math.pi * delay / 4 * torch.arange(64))[None, None]
    comb = Comb(path * (sounded := torch.arange(64) % 4 == 1), sounded)
    assert mismatch(comb.on_subcarriers(comb.srs)[..., 1:62], path[..., 1:62]) < 1e-2


def test_a_solve_with_gaps_is_the_dense_posterior_and_has_its_gradient():
    spectrum = (3 * torch.randn(1, 16, dtype=torch.float64)).exp().requires_grad_()
    srs, present = torch.randn(1, 8, dtype=torch.cdouble), torch.tensor([1, 1, 0, 1, 0, 0, 1, 1])
    solution = solve_spectrum(spectrum, srs, (8,), present, tolerance=1e-14)
    ours = continued_mean(spectrum, srs, solution, (8,), present)[0]
    covariance = torch.fft.ifft(spectrum[0])[torch.arange(16)[:, None] - torch.arange(8)]
    kept = present.nonzero().flatten()
    system = covariance[kept][:, kept] + torch.eye(len(kept))
    dense = covariance[:, kept] @ torch.linalg.solve(system, srs[0, kept])
    torch.testing.assert_close(ours, dense)
    gradients = [torch.autograd.grad(mean.abs().sum(), spectrum) for mean in (ours, dense)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-6)


def test_a_comb_keeps_side_lobes_early_and_a_late_path_late():
    tones = torch.arange(256) / 4
    paths = sum(
        gain * torch.exp(-2j * math.pi * delay * tones)
        for gain, delay in [(1, 0), (0.5, 0.02), (0.2, 0.7)]
    )
    comb = Comb(paths[None, None] * (sounded := torch.arange(256) % 4 == 0), sounded)
    assert nmse_db(paths[16:-16], comb.on_subcarriers(comb.srs)[0, 0, 16:-16]) < -30
