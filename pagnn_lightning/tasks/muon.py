"""Muon, which orthogonalises each matrix's momentum before it steps along that."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

MIN_SIDE = 16  # A thinner matrix is an input or an output layer, which Muon does not suit.
WEIGHT_DECAY, SMALL_WEIGHT_DECAY = 0.1, 0.03
MOMENTUM = 0.95
ADAM_RMS = 0.2  # Muon's steps are scaled to the size of Adam's, so one learning rate serves both.
NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Five rounds of it take all singular values near 1.


def muon(network: nn.Module, rate: float, betas: tuple[float, float]) -> torch.optim.Optimizer:
    """For a network's wide linear layers, or for all weights if they are only small matrices."""
    linear = (part.weight for part in network.modules() if isinstance(part, nn.Linear))
    matrices = [weight for weight in linear if min(weight.shape) >= MIN_SIDE]
    if not matrices and all(w.ndim == 2 or w.shape[2:] == (2,) for w in network.parameters()):
        return SmallMatrixMuon(network.parameters(), rate)
    if not matrices:
        rank_zero_warn(f"No layer is {MIN_SIDE} wide, as Muon needs, so Adam updates all weights.")
    others = [w for w in network.parameters() if all(w is not matrix for matrix in matrices)]
    return MuonWithAdam(matrices, others, rate, betas)


class MuonWithAdam(torch.optim.Optimizer):
    """PyTorch's Muon for some matrices, and Adam for the other weights."""

    def __init__(
        self, matrices: list[Tensor], others: list[Any], rate: float, betas: tuple[float, float]
    ) -> None:
        self.parts = [
            torch.optim.Muon(
                [{"params": matrices}], rate, WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"
            ),
            torch.optim.Adam([{"params": others}], rate, betas),
        ]
        super().__init__([part.param_groups[0] for part in self.parts], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for part, group in zip(self.parts, self.param_groups, strict=True):
            part.param_groups, part.state = [group], self.state  # Loading a state replaces both.
            part.step()
        return loss


class SmallMatrixMuon(torch.optim.Optimizer):
    """Muon on all matrices of a shape at once. Those with a third axis, of 2, are complex.

    PyTorch's takes only real ones, and one at a time, which costs more than a small network's step.
    """

    def __init__(self, matrices: Iterable[Tensor], rate: float) -> None:
        super().__init__(matrices, {"lr": rate})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for group in self.param_groups:
            alike = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is not None:
                    alike[weight.shape].append(weight)
            for weights in alike.values():
                self._update(weights, group["lr"])
        return loss

    @torch.no_grad()
    def _update(self, weights: list[Any], rate: float) -> None:
        gradients = [weight.grad for weight in weights]
        means = [self.state[w].setdefault("momentum", torch.zeros_like(w)) for w in weights]
        torch._foreach_lerp_(means, gradients, 1 - MOMENTUM)
        steps = _orthogonal(torch.stack(gradients).lerp(torch.stack(means), MOMENTUM))
        torch._foreach_mul_(weights, 1 - rate * SMALL_WEIGHT_DECAY)
        size = rate * ADAM_RMS * max(steps.shape[1:3]) ** 0.5
        torch._foreach_add_(weights, steps.unbind(), alpha=-size)


def _orthogonal(matrices: Tensor) -> Tensor:
    """About UVᴴ for each USVᴴ of ``[matrix, row, column]``, then any real and imaginary part."""
    if matrices.ndim == 4:
        return torch.view_as_real(_orthogonal(torch.view_as_complex(matrices)).resolve_conj())
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonal(matrices.mH).mH
    first, third, fifth = NEWTON_SCHULZ
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = matrices @ matrices.mH
        matrices = first * matrices + (third * gram + fifth * gram @ gram) @ matrices
    return matrices
