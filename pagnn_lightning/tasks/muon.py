"""Muon for a network's hidden matrices, and Adam for its other weights, as one optimiser."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

MIN_SIDE = 16  # A thinner matrix is an input or an output layer, which Muon does not suit.
WEIGHT_DECAY = 0.1


class MuonWithAdam(torch.optim.Optimizer):
    """Muon's steps are scaled to the size of Adam's, so one learning rate serves both."""

    def __init__(
        self, network: nn.Module, learning_rate: float, betas: tuple[float, float]
    ) -> None:
        linear = (part.weight for part in network.modules() if isinstance(part, nn.Linear))
        matrices = [weight for weight in linear if min(weight.shape) >= MIN_SIDE]
        others = [w for w in network.parameters() if all(w is not matrix for matrix in matrices)]
        self.parts = [
            torch.optim.Muon(
                [{"params": matrices}], learning_rate, WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"
            ),
            torch.optim.Adam([{"params": others}], learning_rate, betas),
        ]
        super().__init__([part.param_groups[0] for part in self.parts], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for part, group in zip(self.parts, self.param_groups, strict=True):
            part.param_groups, part.state = [group], self.state  # Loading a state replaces both.
            part.step()
        return loss
