"""Counting the real operations of a decision, with a multiplication and an addition as two.

Matrix products, convolutions, FFTs, factorisations and solves count. Operations on single
entries don't, and neither does work that is the same for every input, such as building a filter.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch._C import DispatchKey, _SetExcludeDispatchKeyGuard
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode

from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.traits import decide
from pagnn_lightning.radio.devices import tensors_in

COMPLEX = 4  # A complex multiplication and addition are four real ones of each.
# The leading terms for one real n × n matrix, over n³ (Golub and Van Loan).
_FACTORISATIONS = {
    "linalg_cholesky_ex": 1 / 3,
    "linalg_lu_factor_ex": 2 / 3,
    "cholesky_inverse": 2 / 3,
    "linalg_inv_ex": 2,
    "_linalg_eigh": 9,
    "_linalg_svd": 21,
}
# Where the left factor is among the arguments.
_PRODUCTS = dict.fromkeys(["mm", "bmm", "mv", "dot", "vdot"], 0)
_PRODUCTS |= dict.fromkeys(["addmm", "baddbmm", "addmv"], 1)


def count_flops(policy: nn.Module, observation: Any) -> int | None:
    """The real operations of one decision, or None if the policy computes it outside PyTorch."""
    if isinstance(observation, Observation):  # Its other tensors describe the link.
        inputs = [observation.srs, *tensors_in(observation.truth)]
    else:
        inputs = tensors_in(observation)
    was_fast = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)  # A fused kernel hides its products.
    try:
        with torch.no_grad(), sdpa_kernel(SDPBackend.MATH):
            with _Counter(inputs) as counter:
                decision = decide(policy, observation)
            return round(counter.total) if counter.depends(tensors_in(decision)) else None
    finally:
        torch.backends.mha.set_fastpath_enabled(was_fast)


class _Counter(TorchDispatchMode):
    """Follows which memory depends on the inputs, and counts the operations that read any."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.total = 0.0
        self._dependent = {_address(tensor) for tensor in inputs}

    def depends(self, value: Any) -> bool:
        return any(_address(tensor) in self._dependent for tensor in _tensors(value))

    def __torch_dispatch__(
        self, operation: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        # PyTorch turns its lazy conjugation off here, which `vecdot` and `pinv` need inside.
        with _SetExcludeDispatchKeyGuard(DispatchKey.Conjugate, False):
            with self:  # In inference mode, `matmul` and its like arrive whole, so take them apart.
                result = operation.decompose(*args, **(kwargs or {}))  # type: ignore[attr-defined]
            if result is not NotImplemented:
                return result
            result = operation(*args, **(kwargs or {}))
        name = operation.overloadpacket.__name__.rstrip("_")  # type: ignore[attr-defined]
        takes_only_a_shape = name.startswith("new_") or name.endswith("_like")
        if not takes_only_a_shape and self.depends([args, list((kwargs or {}).values())]):
            self._dependent.update(_address(tensor) for tensor in _tensors(result))
            self.total += _operations(name, args, result)
        return result


def _operations(name: str, args: Any, result: Any) -> float:
    output = next(_tensors(result), None)
    if output is None:
        return 0
    if name.startswith("_fft"):  # 5 N log₂ N for each complex transform, and half for a real one.
        whole = output if name == "_fft_c2r" else args[0]
        length = math.prod(whole.shape[dim] for dim in args[1])
        factor = 5 if name == "_fft_c2c" else 2.5
        return factor * whole.numel() * math.log2(length)
    factor = COMPLEX if any(tensor.is_complex() for tensor in _tensors(args)) else 1
    return factor * _real_operations(name, args, output)


def _real_operations(name: str, args: Any, output: Tensor) -> float:
    if name in _PRODUCTS:
        left_factor = args[_PRODUCTS[name]]
        return 2 * output.numel() * left_factor.shape[-1]
    if name == "convolution":
        signal, kernels, is_transposed = args[0], args[1], args[6]
        positions = signal if is_transposed else output
        return 2 * positions.numel() * kernels[0].numel()
    if name in _FACTORISATIONS:
        return _FACTORISATIONS[name] * args[0].numel() * min(args[0].shape[-2:])
    if name == "linalg_qr":  # Householder's, with the thin Q formed.
        rows, columns = output.shape[-2:]
        return 4 * output.numel() * columns * (1 - columns / rows / 3)
    if name == "_linalg_solve_ex":  # An LU factorisation, and two substitutions for each column.
        return (2 / 3 * args[0].numel() + 2 * output.numel()) * args[0].shape[-1]
    if name in ("linalg_solve_triangular", "linalg_lu_solve", "cholesky_solve"):
        matrix = args[1] if name == "cholesky_solve" else args[0]
        substitutions = 1 if name == "linalg_solve_triangular" else 2
        return substitutions * output.numel() * matrix.shape[-1]
    return 0


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        if value.numel():  # Empty tensors may share one address.
            yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _tensors(part)


def _address(tensor: Tensor) -> StorageWeakRef:
    """A key for the tensor's memory. It keeps no values alive, and no later tensor reuses it."""
    return StorageWeakRef(tensor.untyped_storage())
