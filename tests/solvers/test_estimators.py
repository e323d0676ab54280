import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pagnn_lightning.policies import WienerPredictor
from pagnn_lightning.policies.adaptive.spectrum import angle_bins
from pagnn_lightning.radio.measures import power
from pagnn_lightning.solvers import toeplitz
from pagnn_lightning.solvers.lmmse import lmmse_from_paths
from pagnn_lightning.solvers.omp import omp
from pagnn_lightning.solvers.space_time import SpaceTimeModel
from tests import reference
from tests.helpers import draw, mismatch

grids = st.tuples(st.integers(1, 12)) | st.tuples(st.integers(2, 4), st.integers(1, 4))


@given(grids, st.sampled_from([1, 2, 4]))
def test_omp_equals_the_least_squares_version(grid, oversampling):
    srs = torch.randn(3, math.prod(grid), dtype=torch.complex128)
    dictionary = reference.grid_steering(grid, [oversampling * size for size in grid])
    expected = [reference.omp(vector, dictionary, 0.2) for vector in srs.numpy()]
    np.testing.assert_allclose(omp(srs, grid, 0.2, oversampling), expected, atol=1e-8)


@pytest.mark.parametrize("count", [2, 9])
def test_lmmse_from_paths_is_the_textbook_filter(count):
    paths, srs = torch.randn(5, count, dtype=torch.cdouble), torch.randn(5, 2, dtype=torch.cdouble)
    covariance = paths @ paths.mH
    expected = covariance @ torch.linalg.inv(covariance + 0.3 * torch.eye(5)) @ srs
    torch.testing.assert_close(lmmse_from_paths(srs, paths, 0.3), expected)


def test_wiener_predictor_states_its_own_error():
    batch = draw("precoding", 600, antennas=8, subframes=3)
    posterior = WienerPredictor().posterior(batch.observation)
    measured = power(posterior.mean[..., 0] - batch.truth.channel).mean()
    assert measured == pytest.approx(float(posterior.error_variance.mean()), rel=0.03)


@given(grids)
def test_conjugate_gradients_equal_a_dense_solve_with_its_gradients(grid):
    bins = angle_bins(grid)
    spectrum = (2 * torch.randn(5, *bins, dtype=torch.float64)).exp().requires_grad_()
    srs = torch.randn(5, math.prod(grid), dtype=torch.complex128, requires_grad=True)
    steering = torch.from_numpy(reference.grid_steering(grid, bins))
    covariance = steering * spectrum.flatten(1)[:, None] @ steering.mH / math.prod(bins)
    dense = torch.linalg.solve(covariance + torch.eye(len(steering)), srs)
    fast = toeplitz.solve_spectrum(spectrum, srs, grid, tolerance=1e-16)
    results = [
        (x, *torch.autograd.grad((x + 1).abs().square().sum(), (spectrum, srs)))
        for x in (fast, dense)
    ]
    torch.testing.assert_close(*results, atol=1e-6, rtol=1e-5)


def sparse_systems(snr_db):
    """A few strong paths over 4 antennas and 48 tones, on which the iteration stalls at times."""
    torch.manual_seed(0)
    grid, bins = (4, 48), (8, 96)
    spectrum = (4 * torch.randn(12, *bins, dtype=torch.float64)).exp()
    spectrum = spectrum / spectrum.mean((1, 2), keepdim=True) * 10 ** (snr_db / 10)
    steering = torch.from_numpy(reference.grid_steering(grid, bins))
    matrix = steering * spectrum.flatten(1)[:, None] @ steering.mH / math.prod(bins)
    matrix = matrix + torch.eye(len(steering))
    srs = torch.linalg.cholesky(matrix) @ torch.randn(12, len(steering), 1, dtype=matrix.dtype)
    return spectrum.float(), srs[..., 0].cfloat(), grid, matrix


@pytest.mark.parametrize("snr_db", [0, 20, 40])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_conjugate_gradients_leave_no_more_error_than_their_tolerance(snr_db, tolerance):
    spectrum, srs, grid, matrix = sparse_systems(snr_db)
    exact = torch.linalg.solve(matrix, srs.to(matrix)[..., None])
    error = toeplitz.solve_spectrum(spectrum, srs, grid, tolerance=tolerance)[..., None] - exact
    shares = (error.mH @ matrix @ error).real / (exact.mH @ matrix @ exact).real
    assert shares.max() < tolerance
    assert shares.max() > tolerance / 1000  # Nor does it run to the end.


def test_a_system_costs_and_gives_the_same_alone_as_in_a_batch(monkeypatch):
    spectrum, srs, grid, _ = sparse_systems(20)
    spectrum[::2] /= 100  # These converge early.
    spectrum, srs, transformed = spectrum.double(), srs.cdouble(), []
    transform = torch.fft.fftn

    def counted(values, **options):
        transformed.append(len(values))
        return transform(values, **options)

    monkeypatch.setattr(torch.fft, "fftn", counted)
    together = toeplitz.solve_spectrum(spectrum, srs, grid)
    work_together = sum(transformed)
    alone = [toeplitz.solve_spectrum(spectrum[[row]], srs[[row]], grid) for row in range(len(srs))]
    assert mismatch(torch.cat(alone), together) < 1e-4
    assert sum(transformed) - work_together == work_together


def test_conjugate_gradients_leave_a_zero_vector_at_zero():
    srs = torch.stack([torch.zeros(8), torch.ones(8)]).cfloat()
    solution = toeplitz.solve_spectrum(torch.ones(2, 32), srs, (8,))
    torch.testing.assert_close(solution, srs / 2)


@given(grids, st.integers(1, 3), st.integers(0, 3))
def test_space_time_model_equals_explicit_gaussian_conditioning(grid, subframes, horizon):
    bins, antennas = angle_bins(grid), math.prod(grid)
    shifts = torch.tensor([-0.5, 0.1, 0.6], dtype=torch.float64)
    spectrum = torch.rand(1, 3, *bins, dtype=torch.float64) * 5
    srs = torch.randn(1, subframes, antennas, dtype=torch.complex128)
    times = torch.tensor([*range(1 - subframes, 1), horizon])
    space = torch.from_numpy(reference.grid_steering(grid, bins))
    steering = torch.kron(torch.exp(1j * times[:, None] * shifts), space)
    joint = steering * spectrum.flatten() @ steering.mH / spectrum.numel()
    edge = subframes * antennas
    precision = torch.linalg.inv(joint[:edge, :edge] + torch.eye(edge))
    gain = joint[edge:, :edge] @ precision

    model = SpaceTimeModel(grid, bins, shifts, subframes, horizon)
    mean, error = model.predict(spectrum, srs)
    assert mismatch(mean[0], gain @ srs.flatten()) < 1e-8
    assert mismatch(error[0], joint[edge:, edge:] - gain @ joint[:edge, edge:]) < 1e-8
    unit = steering[:edge] / math.sqrt(edge)
    observed, expected = model.evidence(spectrum, srs)
    assert mismatch(observed.flatten(), unit.mH @ precision @ srs.flatten()) < 1e-8
    assert mismatch(expected.flatten(), (unit.mH @ precision @ unit).diagonal()) < 1e-8
