"""The code that only a GPU takes, checked without one."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pagnn_lightning.radio.arrays import UniformArray
from pagnn_lightning.solvers.space_time import _inverse, _inverse_by_substitution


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
