"""The code that only a GPU takes, checked without one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pagnn_lightning import load
from pagnn_lightning.radio.arrays import UniformArray
from pagnn_lightning.radio.devices import in_full_precision
from pagnn_lightning.solvers.space_time import _inverse, _inverse_by_substitution
from tests.helpers import draw, mismatch
from tests.tf32 import RoundedProducts


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.names.add(operation.overloadpacket.__name__)
        return operation(*args, **(kwargs or {}))


def test_substitution_gives_the_inverse_and_its_gradient():
    torch.manual_seed(0)
    root = torch.randn(3, 32, 32, dtype=torch.complex128, requires_grad=True)
    covariance = root @ root.mH + torch.eye(32)
    ours = _inverse_by_substitution(torch.linalg.cholesky(covariance))
    expected = torch.linalg.inv(covariance)
    torch.testing.assert_close(ours, expected)
    gradients = [
        torch.autograd.grad(inverse.abs().sum(), root, retain_graph=True)
        for inverse in (ours, expected)
    ]
    torch.testing.assert_close(*gradients)


def test_off_the_cpu_it_takes_no_lu_factorisation():
    """MAGMA's ended the adaptive precoder's training with an illegal memory access."""
    covariance = torch.empty(64, 32, 32, dtype=torch.complex64, device="meta")
    with Operations() as seen:
        _inverse(covariance)
    solvers = {name for name in seen.names if name.startswith(("linalg", "_linalg"))}
    assert solvers == {"linalg_cholesky_ex", "linalg_solve_triangular"}


def test_off_the_cpu_steering_vectors_are_the_same_but_take_no_matrix_product(monkeypatch):
    """TF32 would put the phases at the far end of this array off by a tenth of a radian."""
    torch.manual_seed(0)
    array, (azimuth, elevation) = UniformArray(128, rows=2), torch.randn(2, 5, 7)
    expected = array.steering(azimuth.double(), elevation.double())
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    with Operations() as seen:
        actual = array.steering(azimuth, elevation)
    assert not seen.names & {"mm", "bmm", "addmm", "mv"}
    assert (actual - expected).abs().max() < 1e-3


@pytest.fixture
def precision_flags():
    """PyTorch's, which are as before after the test."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    before = [backend.fp32_precision for backend in backends]
    yield lambda: [backend.fp32_precision for backend in backends]
    torch.set_float32_matmul_precision("highest")
    for backend, precision in zip(backends, before, strict=True):
        backend.fp32_precision = precision


@pytest.mark.parametrize("name", ["spectral", "spectral-small", "adaptive"])
@torch.no_grad()
def test_tf32_leaves_a_prediction_as_it_is(name, precision_flags):
    link = {"array": "upa:2x4", "subcarriers": 12, "users": 2, "subframes": 8}
    seen = draw("precoding", 2, **link, speed_kmh=3, uplink_snr_db=30).observation
    policy = load(name, task="precoding", wideband=True)
    expected = policy.posterior(seen).mean
    torch.set_float32_matmul_precision("high")
    with RoundedProducts():
        actual = policy.posterior(seen).mean
    assert 0 < mismatch(actual, expected) < 1e-2  # The networks do round. The noise has 3e-2.


@pytest.mark.parametrize("way", ["high", "medium", "by backend"])
def test_a_solver_runs_without_tf32_and_leaves_the_users_flags(way, precision_flags):
    if way == "by backend":
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    else:
        torch.set_float32_matmul_precision(way)
    before = precision_flags()
    assert in_full_precision(precision_flags)() == ["ieee", "ieee"]
    with pytest.raises(ZeroDivisionError):
        in_full_precision(lambda: 1 / 0)()
    assert precision_flags() == before
    assert way == "by backend" or torch.get_float32_matmul_precision() == way
