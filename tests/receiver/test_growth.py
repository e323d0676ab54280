"""Ten times the size takes at most 15 times as long, when the other sizes stay."""

import time

import pytest
import torch

import pagnn_lightning as pagnn
from pagnn_lightning.solvers import wmmse
from tests.helpers import draw

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")


def growth(work, small, large):
    """Of the least processor time in three calls, which other processes hardly change."""

    def seconds(values):
        start = time.process_time()
        work(values)
        return time.process_time() - start

    times = [(seconds(small), seconds(large)) for _ in range(3)]
    return min(each[1] for each in times) / min(each[0] for each in times)


def test_wmmse_against_the_users():
    channels = (torch.randn(1, 16, users, dtype=torch.cfloat) for users in (40, 400))
    assert growth(lambda channel: wmmse(channel, 0.1), *channels) < 15


def test_an_estimate_against_the_ports_of_an_unknown_array():
    links = (draw("estimation", 1, antennas=ports, subcarriers=24) for ports in (128, 1280))
    srs = (link.observation.srs for link in links)
    assert growth(lambda values: pagnn.estimate(values, 0.1, array="unknown"), *srs) < 15
