"""The order in which users hop, against TS 38.211, and what stored runs keep of theirs."""

import math

import pytest
import torch

from pagnn_lightning.checkpoints.migrations import upgraded_config
from pagnn_lightning.data import PrecodingData
from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.band import Band, hopping_tree
from pagnn_lightning.runs.identity import Identity

# Each count of parts that Table 6.4.1.4.3-1 allows, by the N_b of one of its rows.
TREES = [
    *([2], [3], [2, 2], [5], [2, 3], [7], [2, 2, 2], [3, 3], [2, 5], [11], [2, 2, 3], [13]),
    *([2, 7], [3, 5], [2, 2, 4], [17], [2, 3, 3], [19], [2, 2, 5], [3, 7], [2, 11], [23]),
    *([2, 2, 6], [2, 13], [3, 9], [2, 2, 7], [2, 3, 5], [2, 2, 8], [3, 11], [2, 17], [2, 2, 9]),
    *([2, 19], [2, 2, 10], [2, 3, 7], [2, 2, 11], [2, 23], [2, 2, 12], [2, 2, 13], [2, 3, 9]),
    *([2, 2, 14], [2, 2, 15], [2, 2, 16], [2, 3, 11], [2, 2, 17]),
]


def specified_part(tree, first, count):
    """Σ n_b·m_b with n_b = (F_b + ⌊first/m_b⌋) mod N_b, where m_b is a level's width in parts."""
    part = 0
    for level, branches in enumerate(tree):
        above, through = math.prod(tree[:level]), math.prod(tree[: level + 1])
        if branches % 2:
            offset = branches // 2 * (count // above)
        else:
            offset = branches // 2 * (count % through // above) + count % through // (2 * above)
        width = math.prod(tree) // through
        part += (offset + first // width) % branches * width
    return part


def parts_of(band, users, subframes):
    """``[user, subframe]``, for a band with one subcarrier in each part."""
    return band.schedule(users, subframes).int().argmax(2)


@pytest.mark.parametrize(
    "order", [[0, 1], [0, 1, 2], [0, 2, 1, 3], [0, 2, 4, 1, 3], [0, 4, 2, 6, 1, 5, 3, 7]]
)
def test_the_first_user_hops_in_the_known_order(order):
    hops = len(order)
    assert parts_of(Band(hops, hops=hops), 1, 2 * hops)[0].tolist() == 2 * order


@pytest.mark.parametrize("tree", TREES, ids=str)
def test_users_follow_the_formula_cover_the_band_and_never_meet(tree):
    hops = math.prod(tree)
    assert hopping_tree(hops) == tree
    parts = parts_of(Band(hops, hops=hops), hops, 2 * hops)
    expected = [[specified_part(tree, user, n) for n in range(2 * hops)] for user in range(hops)]
    assert parts.tolist() == expected
    for of_all in (parts[:, :hops], parts.T):
        assert (of_all.sort().values == torch.arange(hops)).all()


def config(**arguments):
    data = {"class_path": "pagnn_lightning.data.PrecodingData", "init_args": arguments}
    return {"model": {"class_path": "pagnn_lightning.tasks.PrecodingTask"}, "data": data}


def test_a_stored_run_keeps_its_order():
    stored = upgraded_config(config(subcarriers=4, hops=4))["data"]["init_args"]
    assert parts_of(PrecodingData(**stored).setting.band, 2, 4).tolist() == [
        [0, 1, 2, 3],
        [1, 2, 3, 0],
    ]
    with pytest.raises(InputError, match="hop_order must be one of nr, ascending"):
        PrecodingData(subcarriers=4, hops=4, hop_order="random")


@pytest.mark.parametrize(
    ("arguments", "differs"),
    [({}, False), ({"hops": 4}, True), ({"train_ranges": {"hops": [2, 4]}}, True)],
)
def test_the_order_tells_runs_apart_only_if_users_hop(arguments, differs):
    run = config(subcarriers=4, **arguments)
    differences = Identity.of(run).differences(Identity.of_stored(run))
    assert ("data.hop_order" in differences) == differs
