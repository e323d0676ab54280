"""A few steps of each task on a device, compared with plain PyTorch on the CPU."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from pagnn_lightning.data.modules import ChannelData, EstimationData, PrecodingData
from pagnn_lightning.policies import (
    AdaptiveEstimator,
    AdaptivePrecoder,
    ComplexPAGNNPrecoder,
    PAGNNEstimator,
    PAGNNPrecoder,
)
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.kernel import native
from pagnn_lightning.tasks.estimation import EstimationTask
from pagnn_lightning.tasks.precoding import PrecodingTask

STEPS, SAMPLES = 4, 16
LEARNING_RATE = 1e-5  # A real one would blow differences of rounding up within these few steps.
TOLERANCES = {"32-true": 1e-2, "bf16-mixed": 3e-2}
CASES: dict[str, tuple[Callable[[], Policy], Callable[..., ChannelData]]] = {
    "estimation, pagnn": (partial(PAGNNEstimator, directions="auto"), EstimationData),
    "estimation, adaptive": (AdaptiveEstimator, EstimationData),
    "precoding, pagnn": (PAGNNPrecoder, PrecodingData),
    "precoding, pagnn-complex": (ComplexPAGNNPrecoder, PrecodingData),
    # On a GPU its products go to Triton, which needs a C compiler.
    "precoding, one user": (PAGNNPrecoder, partial(PrecodingData, users=1)),
    "precoding, adaptive": (AdaptivePrecoder, PrecodingData),
}


@dataclass(frozen=True)
class Finding:
    """How one case went on one device. ``difference`` is relative, and NaN after an ``error``."""

    case: str
    device: torch.device
    precision: str
    difference: float
    error: str = ""

    @property
    def is_sound(self) -> bool:
        return self.difference <= TOLERANCES[self.precision]


def devices() -> dict[torch.device, str]:
    """The CPU and each GPU, with a description."""
    found = {torch.device("cpu"): f"threads: {torch.get_num_threads()}"}
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        found[torch.device("cuda", index)] = f"{gpu.name}, {gpu.total_memory / 2**30:.0f} GiB"
    return found


def examine() -> Iterator[Finding]:
    """Try each case on each device: in float32, and as the GPU configs run it."""
    for case in CASES:
        with native.switched_off():
            expected = _train_and_test(case, torch.device("cpu"), "32-true", workers=0)
        for device in devices():
            for workers, precision in enumerate(_precisions(device)):
                try:
                    actual = _train_and_test(case, device, precision, workers)
                except Exception as error:  # A driver or a compiler may raise anything.
                    yield Finding(case, device, precision, torch.nan, repr(error))
                else:
                    # Rounding to 8 bits changes a gradient too much to compare.
                    parts = slice(None if precision == "32-true" else -1)
                    errors = map(_difference, actual[parts], expected[parts])
                    yield Finding(case, device, precision, float(torch.stack([*errors]).max()))


def _difference(actual: Tensor, expected: Tensor) -> Tensor:
    return (actual - expected).norm() / expected.norm()


def _precisions(device: torch.device) -> list[str]:
    is_old_gpu = device.type == "cuda" and torch.cuda.get_device_capability(device) < (8, 0)
    return ["32-true"] if is_old_gpu else [*TOLERANCES]


class _Witness(Callback):
    def __init__(self) -> None:
        self.losses: list[float] = []
        self.gradients: list[Tensor] = []

    def on_before_backward(self, trainer: Trainer, task: LightningModule, loss: Tensor) -> None:
        self.losses.append(loss.item())

    def on_after_backward(self, trainer: Trainer, task: LightningModule) -> None:
        gradients = (weight.grad for weight in task.parameters() if weight.grad is not None)
        self.gradients.append(torch.cat([gradient.flatten() for gradient in gradients]).cpu())


def _train_and_test(case: str, device: torch.device, precision: Any, workers: int) -> list[Tensor]:
    """The loss of each step, the score afterwards, and the gradients."""
    build_policy, build_data = CASES[case]
    data = build_data(batch_size=SAMPLES, test_samples=SAMPLES, seed=0, num_workers=workers)
    torch.manual_seed(0)
    policy: Any = build_policy()
    task = (EstimationTask if data.task == "estimation" else PrecodingTask)(policy, LEARNING_RATE)
    task.fit_to(data)
    for weight in task.parameters():  # Those that start at zero would hide whole branches.
        weight.data += 0.02 * torch.randn_like(weight)
    witness = _Witness()
    trainer = Trainer(
        accelerator=device.type,
        devices=[device.index] if device.type == "cuda" else 1,
        precision=precision,
        max_steps=STEPS,
        limit_val_batches=0,
        gradient_clip_val=1.0,
        callbacks=[witness],
        plugins=[LightningEnvironment()],  # One process, whatever job it runs in.
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(task, data)
    (scores,) = trainer.test(task, data, verbose=False)
    score = scores[task.monitor.replace("val/", "test/")]
    return [torch.tensor(witness.losses), torch.tensor(score), torch.cat(witness.gradients)]
