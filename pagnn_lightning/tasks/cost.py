"""What one decision costs a policy, and how far the policy is from the problem's symmetries."""

import statistics
import time
from typing import Any

import torch
from torch import nn

from pagnn_lightning.data.sampled import SampledData
from pagnn_lightning.data.split import Split
from pagnn_lightning.data.stream import fixed_draws
from pagnn_lightning.policies.flops import count_flops
from pagnn_lightning.policies.traits import decide
from pagnn_lightning.tasks.base import Task

TIMED_CALLS, TIMING_S = 20, 0.1  # Whichever comes first ends the timing.


@torch.no_grad()
def measure_cost(task: Task, data: SampledData) -> dict[str, float]:
    """``flops`` and ``latency_ms`` for one test sample on one thread of the CPU.

    The data may add errors of symmetries. What can't be measured is left out.
    """

    def test_input(sample: int) -> Any:
        return task.observe(data.draw(fixed_draws(Split.TEST, [sample]), Split.TEST))

    data.prepare(Split.TEST)
    policy, observation = task.policy.cpu().eval(), test_input(0)
    cost = {"latency_ms": 1000 * _latency_s(policy, observation)}
    flops = count_flops(policy, observation)
    if flops is not None:
        cost["flops"] = flops
    return cost | data.describe().symmetry_errors(policy, test_input)


def _latency_s(policy: nn.Module, observation: Any) -> float:
    """The median, after a call that fills the caches."""
    threads = torch.get_num_threads()
    times: list[float] = []
    torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            decide(policy, observation)
            while len(times) < TIMED_CALLS and sum(times) < TIMING_S:
                start = time.perf_counter()
                decide(policy, observation)
                times.append(time.perf_counter() - start)
    finally:
        torch.set_num_threads(threads)
    return statistics.median(times)
