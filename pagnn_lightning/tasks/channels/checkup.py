"""A few steps of each task on a device, compared with the same steps in float32 on the CPU."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, Final, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from pagnn_lightning.checkpoints.loading import load_model
from pagnn_lightning.data.channels.modules import ChannelData, EstimationData, PrecodingData
from pagnn_lightning.policies import (
    AdaptiveEstimator,
    AdaptivePrecoder,
    ComplexPAGNNPrecoder,
    PAGNNEstimator,
    PAGNNPrecoder,
)
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.radio.arrays import UniformArray
from pagnn_lightning.tasks.channels.estimation import EstimationTask
from pagnn_lightning.tasks.channels.precoding import PrecodingTask

STEPS, SAMPLES = 4, 16
LEARNING_RATE = 1e-5  # A real one would blow differences of rounding up within these few steps.
FLOAT32: Final = "32-true"
TF32, BFLOAT16 = "tf32", "bf16-mixed"
TOLERANCES = {FLOAT32: 1e-2, TF32: 3e-2, BFLOAT16: 3e-2}
# Slow users at a high SNR, whose soundings are so alike that rounding a product spoils the solve.
SLOW_USERS: dict[str, Any] = {"antennas": 8, "users": 2, "subcarriers": 4, "subframes": 8}
SLOW_USERS |= {"speed_kmh": 3, "uplink_snr_db": 20, "downlink_snr_db": 20}


def _shipped_spectral_precoder() -> Policy:
    """Only trained weights find the narrow spectra whose solve is that delicate."""
    array = UniformArray(SLOW_USERS["antennas"])
    return deepcopy(load_model("spectral-small", "precoding", array, trust=False).policy).train()


CASES: dict[str, tuple[Callable[[], Policy], Callable[..., ChannelData]]] = {
    "estimation, pagnn": (partial(PAGNNEstimator, directions="auto"), EstimationData),
    "estimation, adaptive": (AdaptiveEstimator, EstimationData),
    "precoding, pagnn": (PAGNNPrecoder, PrecodingData),
    "precoding, pagnn-complex": (ComplexPAGNNPrecoder, PrecodingData),
    # On a GPU its products go to Triton, which needs a C compiler.
    "precoding, one user": (PAGNNPrecoder, partial(PrecodingData, users=1)),
    "precoding, adaptive": (AdaptivePrecoder, PrecodingData),
    "precoding, spectral": (_shipped_spectral_precoder, partial(PrecodingData, **SLOW_USERS)),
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
    """Try each case on each device: in float32, in TF32, and as the GPU configs run it."""
    cpu = torch.device("cpu")
    for case in CASES:
        try:
            expected = _train_and_test(case, cpu, FLOAT32)
        except Exception as error:  # A broken installation may raise anything.
            yield Finding(case, cpu, FLOAT32, torch.nan, repr(error))
            continue
        for device in devices():
            for precision in _precisions(device):
                yield _compare(case, device, precision, expected)


class _Outcome(NamedTuple):
    losses: Tensor
    score: Tensor
    gradients: Tensor


def _compare(case: str, device: torch.device, precision: str, expected: _Outcome) -> Finding:
    original_matmul_precision = torch.get_float32_matmul_precision()
    try:
        if precision == TF32:
            torch.set_float32_matmul_precision("high")
        actual = _train_and_test(case, device, precision)
    except Exception as error:  # A driver or a compiler may raise anything.
        return Finding(case, device, precision, torch.nan, repr(error))
    finally:
        torch.set_float32_matmul_precision(original_matmul_precision)
    differences = [
        _difference(actual.losses, expected.losses),
        _difference(actual.score, expected.score),
    ]
    if precision == FLOAT32:  # Rounding to 8 or 10 bits changes a gradient too much to compare.
        differences.append(_difference(actual.gradients, expected.gradients))
    return Finding(case, device, precision, float(torch.stack(differences).max()))


def _difference(actual: Tensor, expected: Tensor) -> Tensor:
    return (actual - expected).norm() / expected.norm()


def _precisions(device: torch.device) -> list[str]:
    is_old_gpu = device.type == "cuda" and torch.cuda.get_device_capability(device) < (8, 0)
    return [FLOAT32] if is_old_gpu else list(TOLERANCES)


class _Recorder(Callback):
    """Keeps the loss and the gradient of each step."""

    def __init__(self) -> None:
        self.losses: list[float] = []
        self.gradients: list[Tensor] = []

    def on_before_backward(self, trainer: Trainer, task: LightningModule, loss: Tensor) -> None:
        self.losses.append(loss.item())

    def on_after_backward(self, trainer: Trainer, task: LightningModule) -> None:
        gradients = (weight.grad for weight in task.parameters() if weight.grad is not None)
        self.gradients.append(torch.cat([gradient.flatten() for gradient in gradients]).cpu())


def _train_and_test(case: str, device: torch.device, precision: Any) -> _Outcome:
    workers = 1 if precision == BFLOAT16 else 0  # The GPU configs have both bf16 and workers.
    build_policy, build_data = CASES[case]
    data = build_data(batch_size=SAMPLES, test_samples=SAMPLES, seed=0, num_workers=workers)
    torch.manual_seed(0)
    policy: Any = build_policy()
    build_task = EstimationTask if data.task == "estimation" else PrecodingTask
    task = build_task(policy, LEARNING_RATE)
    task.fit_to(data)
    for weight in task.parameters():  # Those that start at zero would hide whole branches.
        weight.data += 0.02 * torch.randn_like(weight)
    recorder = _Recorder()
    trainer = Trainer(
        accelerator=device.type,
        devices=[device.index] if device.type == "cuda" else 1,
        precision=FLOAT32 if precision == TF32 else precision,
        max_steps=STEPS,
        limit_val_batches=0,
        gradient_clip_val=1.0,
        callbacks=[recorder],
        plugins=[LightningEnvironment()],  # One process, whatever job it runs in.
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(task, data)
    (scores,) = trainer.test(task, data, verbose=False)
    score = scores[task.monitor.replace("val/", "test/")]
    losses, gradients = torch.tensor(recorder.losses), torch.cat(recorder.gradients)
    return _Outcome(losses, torch.tensor(score), gradients)
