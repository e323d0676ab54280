"""The parts of the adaptive networks that have a faster way than the plain one."""

import pytest
import torch

from pagnn_lightning.policies.adaptive.doppler import DopplerEvidence
from pagnn_lightning.policies.adaptive.lines import Neighbours
from pagnn_lightning.policies.adaptive.spectrum import (
    MIN_CONVOLVED,
    CircularBlock,
    to_bins,
    to_cells,
)
from pagnn_lightning.radio import mimo_rates
from tests.waits import Literals, Waits


@pytest.mark.parametrize("grid", [(7,), (1,), (4, 5), (1, 2)], ids=str)
def test_a_block_gives_the_same_without_gradients(grid):
    block, cells = CircularBlock(6, len(grid)), torch.randn(2, MIN_CONVOLVED, *grid, 6)
    expected = block(cells)
    with torch.no_grad():
        torch.testing.assert_close(block(cells), expected)


def test_the_cells_of_two_axes_go_back_to_their_bins():
    values = torch.randn(2, 3, 8, 10)
    assert torch.equal(to_bins(to_cells(values, (4, 5)), (4, 5)), values)


def on_device(*shape, dtype=torch.cfloat):
    return torch.empty(shape, dtype=dtype, device="meta")


@pytest.mark.parametrize(
    "work",
    [
        lambda: Neighbours(on_device(2, 5, dtype=torch.long), (4, 6)),
        lambda: DopplerEvidence(on_device(2, 3, 4, 6), 2, 0.3, 1).features(),
        lambda: mimo_rates(on_device(2, 4, 6), on_device(2, 4, 3), 0.1, user_antennas=2),
    ],
    ids=["neighbours", "doppler", "rates"],
)
def test_it_does_not_wait_for_the_device(work):
    with Waits() as waits, Literals(waits):
        work()
    assert waits.seen == []
