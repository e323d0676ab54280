"""The pieces of work that the speed benchmarks time."""

import tempfile
from collections.abc import Callable
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import Work
from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.data.channels.modules import ChannelData
from pagnn_lightning.data.channels.sounding import ChannelBatch, draw_batch
from pagnn_lightning.data.split import Split
from pagnn_lightning.deploy.onnx.export import export_onnx
from pagnn_lightning.errors import import_extra
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import normalize_power, squared_error, sum_rate
from pagnn_lightning.radio.setting import Setting
from tests import reference

# What `pagnn fit --config estimation/gmm` gives, which takes minutes.
MIXTURE = str(Path(__file__).with_name("gmm.safetensors"))
Decide = Callable[[Observation], Tensor]


def draw(
    data: ChannelData, samples: int, split: Split = Split.TEST, first: int = 0
) -> ChannelBatch:
    draws = Draws((0, split), range(first, first + samples))
    return draw_batch(data.source, data.setting, split, draws)


def training_step(
    policy: Policy, batches: list[ChannelBatch], decide: Decide | None = None
) -> Work:
    """Forward, loss, backward, clipping and Adam, on each ready batch in turn."""
    parameters, stream = list(policy.parameters()), cycle(batches)
    optimizer = torch.optim.Adam(parameters, 0.001, fused=True)

    def step() -> None:
        batch = next(stream)
        channel, seen = batch.truth.channel, batch.observation
        decision = (decide or policy.decide)(seen)
        if isinstance(policy, Precoder):
            loss = -sum_rate(channel, decision, seen.downlink_noise_power).mean()
        else:
            loss = squared_error(channel, decision).mean()
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()

    return step


def literal_step(policy: Policy, batch: ChannelBatch) -> Work:
    """The same step by the tests' transcription. Its embedding is computed once, untimed."""
    pairs = reference.embedding(batch.observation.array, 128).float()

    def decide(seen: Observation) -> Tensor:
        output = reference.pagnn(policy, seen.srs, pairs)
        return normalize_power(output[..., 0]) if isinstance(policy, Precoder) else output

    return training_step(policy, [batch], decide)


def inference(policy: Policy, batch: ChannelBatch) -> Callable[[], Tensor]:
    return torch.inference_mode()(partial(policy.eval().decide, batch.observation))


def in_onnx_runtime(policy: Policy, setting: Setting) -> Callable[[Tensor], Work]:
    """Export the network, and give the work of running it on some SRS, on one thread."""
    runtime = import_extra("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.onnx"
        export_onnx(Model(policy.method, policy), setting, path, "hermitian")
        session = runtime.InferenceSession(path, options)
    return lambda srs: partial(
        session.run, None, {"srs": torch.view_as_real(srs).contiguous().numpy()}
    )


def numpy_wmmse(channel: np.ndarray, noise_power: float, iterations: int = 100) -> np.ndarray:
    """One sample's WMMSE as a careful script would have it: like ours, with no bisection."""
    antennas, users = channel.shape
    adjoint, identity = channel.conj().T, np.eye(antennas)
    precoder = channel @ np.linalg.inv(adjoint @ channel + users * noise_power * np.eye(users))
    for _ in range(iterations):
        received = adjoint @ precoder / np.linalg.norm(precoder)
        receiver = received.diagonal() / ((abs(received) ** 2).sum(1) + noise_power)
        weight = 1 / (1 - (receiver.conj() * received.diagonal()).real)
        priority = weight * abs(receiver) ** 2
        system = channel * priority @ adjoint + noise_power * priority.sum() * identity
        precoder = np.linalg.solve(system, channel * weight * receiver)
    return precoder / np.linalg.norm(precoder)
