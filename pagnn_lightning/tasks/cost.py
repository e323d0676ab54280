"""What one decision costs a policy, and how far the policy is from the symmetries."""

import statistics
import time
from dataclasses import replace

import torch
from torch import Tensor

from pagnn_lightning.data.modules import ChannelData
from pagnn_lightning.data.setting import Split
from pagnn_lightning.data.stream import draw_sounding
from pagnn_lightning.policies.base import Policy, SizeError
from pagnn_lightning.policies.flops import count_flops
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.tasks.base import Task

TIMED_CALLS, TIMING_S = 20, 0.1  # Whichever comes first ends the timing.


@torch.no_grad()
def measure_cost(task: Task, data: ChannelData) -> dict[str, float]:
    """On the first test samples, on one thread of the CPU. What can't be measured is left out.

    Returns:
        ``flops`` and ``latency_ms`` for one sample. ``user_error`` and ``antenna_error``: how far
        permuting the input is from permuting the output, relative to the output's norm.
    """
    policy = task.policy.cpu().eval()
    first, second = (_test_sample(task, data, index) for index in (0, data.samples(Split.TEST) - 1))
    cost = {"latency_ms": 1000 * _latency_s(policy, first), "flops": count_flops(policy, first)}
    if policy.decision_axes and "true_channel" not in policy.uses:  # That has an order of its own.
        cost["antenna_error"] = equivariance_error(policy, first, Axis.ANTENNA)
        if data.setting.users == 1:
            first = replace(first, srs=torch.cat([first.srs, second.srs], Axis.USER), sounded=None)
        cost["user_error"] = equivariance_error(policy, first, Axis.USER)
    return {name: value for name, value in cost.items() if value is not None}


def equivariance_error(policy: Policy, seen: Observation, axis: Axis) -> float | None:
    """Under one fixed permutation of the axis, with the antennas' positions left as they are."""
    size = seen.srs.shape[axis] // (seen.user_antennas if axis is Axis.USER else 1)
    if size < 2:
        return None
    # From four on it is neither a shift nor a reflection, which an array may have as a symmetry.
    order = torch.cat([torch.arange(1, size, 2), torch.arange(0, size, 2)])

    def permuted(values: Tensor, along: int = axis) -> Tensor:
        """A user's antennas, or its streams, stay together."""
        blocks = values.unflatten(along, (size, -1)).index_select(along, order)
        return blocks.flatten(along, along + 1)

    moved = replace(seen, srs=permuted(seen.srs))
    if axis is Axis.USER and seen.sounded is not None and seen.sounded.ndim > 1:
        moved = replace(moved, sounded=permuted(seen.sounded, 0))
    try:
        expected = permuted(policy.decide(seen))
    except SizeError:  # It is tied to one user.
        return None
    return float((policy.decide(moved) - expected).norm() / expected.norm().clamp(min=1e-30))


def _test_sample(task: Task, data: ChannelData, index: int) -> Observation:
    draws = Draws((0, Split.TEST), [index])
    data.source.prepare(Split.TEST, data.setting)
    return task.observe(
        draw_sounding(data.source, data.setting, Split.TEST, draws).batch(data.source)
    )


def _latency_s(policy: Policy, seen: Observation) -> float:
    """The median, after a call that fills the caches."""
    threads = torch.get_num_threads()
    times: list[float] = []
    torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            policy.decide(seen)
            while len(times) < TIMED_CALLS and sum(times) < TIMING_S:
                start = time.perf_counter()
                policy.decide(seen)
                times.append(time.perf_counter() - start)
    finally:
        torch.set_num_threads(threads)
    return statistics.median(times)
