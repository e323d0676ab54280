"""Muon, which orthogonalises each matrix's momentum before it steps along that."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from pagnn_lightning.policies.complex_pagnn.layers import ComplexLinear
from pagnn_lightning.policies.training import Recipe

MIN_SIDE = 16  # A thinner matrix is an input or an output layer, which Muon does not suit.
ADAM_RMS = 0.2  # Muon's steps are scaled to the size of Adam's, so one learning rate serves both.
NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Five rounds of it take all singular values near 1.


def muon(
    network: nn.Module, rate: float, betas: tuple[float, float], momentum: float = Recipe.momentum
) -> torch.optim.Optimizer:
    """Muon for a network's matrices, and Adam with these ``betas`` for its other weights."""
    kind, matrices, others = _division(network)
    if kind is SmallMatrixMuon and not others:
        return SmallMatrixMuon(matrices, rate, momentum)
    if not matrices:
        rank_zero_warn(f"No layer is {MIN_SIDE} wide, as Muon needs, so Adam updates all weights.")
    optimizer = MuonWithAdam(kind(matrices, rate, momentum), others, rate, betas)
    optimizer.register_load_state_dict_pre_hook(partial(_divide_as_stored, network))
    return optimizer


def muon_revision(network: nn.Module) -> int:
    """What Muon adds to a run's training revision, 0 or 1.

    Release 0.1.0 gave Muon only the linear layers, or else all weights if all were matrices. A
    network in which it now takes more, such as convolutions, trains differently.
    """
    kind, now, others = _division(network)
    if kind is SmallMatrixMuon and not others:
        return 0
    released, _ = _muon_and_other_weights(network, _linear_layers(network))
    return int(len(now) != len(released))


def _division(network: nn.Module) -> tuple[type["Muon"], list[Tensor], list[Tensor]]:
    """The kind of Muon that suits the network, the weights that it takes, and all the others.

    It takes the wide layers. If there are none, :class:`SmallMatrixMuon` takes all the matrices of
    a network that has nothing else, or that has complex ones.
    """
    wide, others = _muon_and_other_weights(network, _linear_maps(network))
    small = [weight for weight in others if _is_matrix(weight)]
    rest = [weight for weight in others if not _is_matrix(weight)]
    is_complex = any(isinstance(part, ComplexLinear) for part in network.modules())
    if not wide and (is_complex or not rest):
        return SmallMatrixMuon, small, rest
    return Muon, wide, others


def _muon_and_other_weights(
    network: nn.Module, maps: Iterable[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Those of the ``maps`` that are wide enough for Muon, and all the network's other weights."""
    matrices = [weight for weight in maps if min(weight.flatten(1).shape) >= MIN_SIDE]
    others: list[Tensor] = [
        w for w in network.parameters() if all(w is not matrix for matrix in matrices)
    ]
    return matrices, others


def _divide_as_stored(
    network: nn.Module, optimizer: torch.optim.Optimizer, state: dict[str, Any]
) -> None:
    """On resuming a training of release 0.1.0, leave to Adam the weights that Adam had then."""
    if len(state["param_groups"][0]["params"]) != len(optimizer.param_groups[0]["params"]):
        parts = _muon_and_other_weights(network, _linear_layers(network))
        for group, weights in zip(optimizer.param_groups, parts, strict=True):
            group["params"] = weights


def _linear_layers(network: nn.Module) -> Iterator[Tensor]:
    return (part.weight for part in network.modules() if isinstance(part, nn.Linear))


def _is_matrix(weight: Tensor) -> bool:
    """Real or complex, or with its real and imaginary parts on a third axis."""
    return weight.ndim == 2 or (weight.shape[2:] == (2,) and not weight.is_complex())


def _linear_maps(network: nn.Module) -> Iterator[Tensor]:
    """The weights that mix features, each with its output features on the first axis."""
    for part in network.modules():
        if isinstance(part, nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d):
            yield part.weight
        elif isinstance(part, nn.MultiheadAttention) and part.in_proj_weight is not None:
            yield part.in_proj_weight  # Queries, keys and values, which no nn.Linear holds.


class Muon(torch.optim.Optimizer):
    """PyTorch's Muon, but for kernels too: each is a matrix with a row for each output feature.

    It takes all weights of a shape at once. One at a time costs more than a small network's step.
    """

    weight_decay = 0.1
    momentum_key = "momentum_buffer"  # Checkpoints hold this name.

    def __init__(
        self, weights: Iterable[Tensor], rate: float, momentum: float = Recipe.momentum
    ) -> None:
        super().__init__([{"params": list(weights)}], {"lr": rate})
        self.momentum = momentum

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for group in self.param_groups:
            alike = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is not None:
                    alike[weight.shape, weight.dtype].append(weight)
            for weights in alike.values():
                self._update(weights, group["lr"])
        return loss

    @torch.no_grad()
    def _update(self, weights: list[Any], rate: float) -> None:
        gradients = [weight.grad for weight in weights]
        means = [self._mean_gradient(weight) for weight in weights]
        torch._foreach_lerp_(means, gradients, 1 - self.momentum)
        nesterov = torch.stack(gradients).lerp(torch.stack(means), self.momentum)
        matrices = self._orthogonalise(nesterov)
        size = rate * ADAM_RMS * max(matrices.shape[1:3]) ** 0.5
        steps = matrices.reshape(nesterov.shape).contiguous()
        torch._foreach_mul_(weights, 1 - rate * self.weight_decay)
        torch._foreach_add_(weights, steps.unbind(), alpha=-size)

    def _mean_gradient(self, weight: Tensor) -> Tensor:
        state = self.state[weight]
        if self.momentum_key not in state:
            state[self.momentum_key] = torch.zeros_like(weight)
        return state[self.momentum_key]

    def _orthogonalise(self, stack: Tensor) -> Tensor:
        """From ``[weight, output, input, ...]`` to ``[weight, row, column]``."""
        if stack.is_complex():  # No complex type is as short as bfloat16.
            return _orthogonal(stack.flatten(2))
        return _orthogonal(stack.flatten(2).bfloat16()).to(stack.dtype)


class SmallMatrixMuon(Muon):
    """Muon for a network's small matrices. Those with a third axis, of 2, are complex."""

    weight_decay = 0.03
    momentum_key = "momentum"

    def _orthogonalise(self, stack: Tensor) -> Tensor:
        if stack.ndim == 3:
            return _orthogonal(stack)
        return torch.view_as_real(_orthogonal(torch.view_as_complex(stack)).resolve_conj())


class MuonWithAdam(torch.optim.Optimizer):
    """Muon for some matrices, and Adam for the other weights."""

    def __init__(
        self, for_matrices: Muon, others: list[Any], rate: float, betas: tuple[float, float]
    ) -> None:
        self.parts = [for_matrices, torch.optim.Adam([{"params": others}], rate, betas)]
        super().__init__([part.param_groups[0] for part in self.parts], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for part, group in zip(self.parts, self.param_groups, strict=True):
            part.param_groups, part.state = [group], self.state  # Loading a state replaces both.
            part.step()
        return loss


def _orthogonal(matrices: Tensor) -> Tensor:
    """About UVᴴ for each USVᴴ of ``[matrix, row, column]``."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonal(matrices.mH).mH
    a, b, c = NEWTON_SCHULZ
    matrices = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)
    for _ in range(5):  # X ← aX + (bG + cG²)X, for G = XXᴴ
        gram = matrices @ matrices.mH
        polynomial = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=a)
    return matrices
