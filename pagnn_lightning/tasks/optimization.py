"""The built-in optimisers and their schedule, and putting a user's own in their place."""

import sys
from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakSet

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import BaseFinetuning
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.policies.training import Recipe
from pagnn_lightning.tasks.muon import muon

BETAS = (0.9, 0.99)
MAX_MOMENTUM = 0.999  # At 1, the mean gradient would stay zero.
DECAY_FRACTION = 0.7
# A scheduler's frequency that Lightning never reaches. `Pacing` steps it after each validation.
AT_EACH_VALIDATION = sys.maxsize
BUILT_IN: WeakSet[Optimizer] = WeakSet()


class WarmupDecay(LRScheduler):
    """The tasks' schedule of the learning rate: a linear rise, a plateau and a linear fall.

    The rate falls to zero over the last 70% of the steps. The schedule is stepped after each step
    of the optimiser. A task tells it the training's length through :meth:`span`, and until then the
    rate is constant.

    Args:
        optimizer: The optimiser, whose own learning rates are the peaks.
        warmup_fraction: The share of the steps over which the rate rises.
    """

    def __init__(self, optimizer: Optimizer, warmup_fraction: float = 0.05) -> None:
        check_range("warmup_fraction", warmup_fraction, 0, 1)
        self.warmup_fraction = warmup_fraction
        self.total_steps: int | None = None
        super().__init__(optimizer)

    def span(self, total_steps: int, done: int = 0) -> None:
        """Spread the schedule over ``total_steps``, and set the rates for step number ``done``."""
        self.total_steps, self.last_epoch = total_steps, done
        self._last_lr = self.get_lr()
        for group, rate in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            group["lr"] = rate

    def get_lr(self) -> list[Any]:
        added = self.optimizer.param_groups[len(self.base_lrs) :]  # As weights are unfrozen.
        self.base_lrs += [group.setdefault("initial_lr", group["lr"]) for group in added]
        if not (steps := self.total_steps):
            return list(self.base_lrs)
        rising = (self.last_epoch + 1) / max(1, self.warmup_fraction * steps)
        falling = max(0, steps - self.last_epoch) / (DECAY_FRACTION * steps)
        return [peak * min(rising, 1, falling) for peak in self.base_lrs]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore nothing, so that a resumed run obeys a new length or peak. See :meth:`span`.

        :meta private:
        """


def check_optimizer(name: str, weight_decay: float, momentum: float) -> None:
    """Refuse an unknown optimiser, and a setting that only the other one has."""
    if name not in ("adam", "muon"):
        raise InputError(f"optimizer must be adam or muon, but is {name}.")
    check_range("weight_decay", weight_decay, 0)
    check_range("momentum", momentum, 0, MAX_MOMENTUM)
    if name == "muon" and weight_decay:
        raise InputError("Muon has a decay of its own, so it takes no weight_decay.")
    if name == "adam" and momentum != Recipe.momentum:
        raise InputError("momentum is Muon's, so give the optimizer muon with it.")


def built_in_optimizer(
    name: str, policy: nn.Module, rate: float, weight_decay: float, momentum: float, trainer: Any
) -> Optimizer:
    """``adam`` or ``muon``. It gets :class:`WarmupDecay` unless it is given a scheduler."""
    is_complex = any(weight.is_complex() for weight in policy.parameters())
    if is_complex and trainer.precision == "16-mixed":
        raise InputError("16-mixed can't scale the gradients of complex weights; use bf16-mixed.")
    if name == "muon":
        optimizer = muon(policy, rate, BETAS, momentum)
    else:
        # The fused kernel takes real weights only. None leaves a GPU its foreach kernels, which
        # False would turn off too.
        fused = True if trainer.precision == "32-true" and not is_complex else None
        # A fine-tuning callback adds the frozen weights itself, at a rate of their own.
        unfreezes = any(isinstance(callback, BaseFinetuning) for callback in trainer.callbacks)
        weights = [w for w in policy.parameters() if w.requires_grad or not unfreezes]
        decay: dict[str, Any] = {"weight_decay": weight_decay, "decoupled_weight_decay": True}
        optimizer = torch.optim.Adam(weights, rate, BETAS, fused=fused, **decay)
        optimizer.register_load_state_dict_pre_hook(_keep_options)
    BUILT_IN.add(optimizer)
    return optimizer


def replace_optimization(
    task: LightningModule,
    make_optimizer: Callable[[Iterable[nn.Parameter]], Optimizer] | None,
    make_scheduler: Callable[[Optimizer], LRScheduler] | None,
) -> None:
    """Have a task train with this optimiser, this scheduler, or both.

    The scheduler steps with the optimiser, or after each validation if it waits for a plateau.
    """
    tasks_own = task.configure_optimizers

    def configure_optimizers() -> Any:
        optimizer = make_optimizer(task.parameters()) if make_optimizer else tasks_own()
        if not make_scheduler:
            return optimizer
        if not isinstance(optimizer, Optimizer):
            raise InputError(f"{type(task).__name__} has its own scheduler; give --optimizer too.")
        scheduler = make_scheduler(optimizer)
        schedule = {"scheduler": scheduler, "interval": "step"}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule |= {"monitor": vars(scheduler)["monitor"], "frequency": AT_EACH_VALIDATION}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    task.configure_optimizers = configure_optimizers  # type: ignore[method-assign]


def clip_gradients(optimizer: Optimizer, limit: float, by_value: bool, scaler: Any) -> None:
    """As Lightning does, which refuses complex weights, and fused optimisers in mixed precision.

    Args:
        optimizer: Holds the weights.
        limit: The most that the gradients' norm may be, or else each of their entries.
        by_value: Whether the limit is on the entries. A complex one counts as two.
        scaler: The gradient scaler of 16-bit precision, if there is one.
    """
    if scaler and getattr(optimizer, "_step_supports_amp_scaling", False):
        scaler.unscale_(optimizer)  # Lightning has left this to the fused step.
    weights = [w for group in optimizer.param_groups for w in group["params"] if w.grad is not None]
    if not by_value:
        nn.utils.clip_grad_norm_(weights, limit)
        return
    for weight in weights:
        weight.grad = gradient = weight.grad.resolve_conj()
        (torch.view_as_real(gradient) if gradient.is_complex() else gradient).clamp_(-limit, limit)


def _keep_options(optimizer: Optimizer, state: dict[str, Any]) -> None:
    """When a checkpoint is loaded, keep the present optimiser's kernel and weight decay."""
    options = "fused", "foreach", "weight_decay", "decoupled_weight_decay"
    for group in state["param_groups"]:
        group |= {key: optimizer.defaults[key] for key in options}
