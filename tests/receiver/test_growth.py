"""Ten times the size takes at most 15 times the work, when the other sizes stay."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import pagnn_lightning as pagnn
from pagnn_lightning.solvers import wmmse
from tests.helpers import draw

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")


class EntryCounter(TorchDispatchMode):
    """Counts the entries that PyTorch's operations write. Any n × n matrix shows in that."""

    entries = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if not operation.is_view:
            self.entries += sum(
                each.numel() for each in tree_leaves(result) if torch.is_tensor(each)
            )
        return result


def entries_written(work, values):
    with EntryCounter() as counter:
        work(values)
    return counter.entries


def growth(work, small, large):
    work(small)  # The first call also loads the weights.
    return entries_written(work, large) / entries_written(work, small)


def channels(users):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(1, 16, users, dtype=torch.cfloat, generator=generator)


def test_the_count_shows_quadratic_work():
    assert growth(lambda channel: channel.mH @ channel, channels(40), channels(400)) > 50


def test_wmmse_against_the_users():
    """In so few iterations, neither size stops early."""
    assert growth(lambda channel: wmmse(channel, 0.1, 15), channels(40), channels(400)) < 15


def test_an_estimate_against_the_ports_of_an_unknown_array():
    def srs(ports):
        return draw("estimation", 1, antennas=ports, subcarriers=24).observation.srs

    def estimate(values):
        return pagnn.estimate(values, 0.1, array="unknown")

    assert growth(estimate, srs(128), srs(1280)) < 15
