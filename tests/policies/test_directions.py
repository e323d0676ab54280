"""Enough directions let f_A form a short filter, and the paper's 128 do not on a large array."""

import math
import warnings

import pytest
import torch

from pagnn_lightning import InputError, OutOfRangeWarning
from pagnn_lightning.config_files import read_config
from pagnn_lightning.configurable import instantiate
from pagnn_lightning.data import EstimationData
from pagnn_lightning.policies import PAGNNEstimator, PositionalAttention
from pagnn_lightning.policies.pagnn.attention import embed_lags
from pagnn_lightning.radio.arrays import IrregularArray, UniformArray
from pagnn_lightning.radio.directions import aliases, enough_directions
from tests.helpers import TINY, runs


def missed_share(array, directions):
    """The share of a short low-pass filter that the best f_A with modest weights misses."""
    lags = array.lags()
    wanted = (-lags.square().sum(-1) / 2).exp()
    waves = embed_lags(lags, directions, array.is_level)
    gram = waves @ waves.T / directions
    formed = gram @ torch.linalg.solve(gram + 1e-5 * torch.eye(len(lags)), wanted)
    return float((wanted - formed).square().sum() / wanted.square().sum())


@pytest.mark.parametrize("config", ["estimation/pagnn", "estimation/pagnn-spatial"])
@pytest.mark.parametrize(("array", "antennas"), [("ula", 128), ("ula", 1024), ("upa:8x16", 128)])
def test_the_shipped_embedding_forms_a_short_filter_and_the_papers_does_not(
    config, array, antennas
):
    task, data = (
        instantiate(read_config(config)["model"]),
        EstimationData(array=array, antennas=antennas),
    )
    task.fit_to(data)
    (directions,) = {layer.over_antennas.directions for layer in task.policy.gnn}
    assert missed_share(data.setting.array, directions) < 1e-3
    assert missed_share(data.setting.array, 128) > 0.5


@pytest.mark.parametrize(
    "array",
    [
        UniformArray(48),
        UniformArray(200),
        UniformArray(64, spacing_wavelengths=0.7),
        UniformArray(128, spacing_wavelengths=0.25),
        UniformArray(64, rows=2),
        UniformArray(2, rows=64),
        UniformArray(1, rows=128),
        UniformArray(16, rows=16),
        UniformArray(16, rows=8, spacing_wavelengths=0.8),
        IrregularArray(tuple((0, 0.5 * n, 0) for n in range(100) if n % 7 != 3)),
    ],
    ids=lambda array: f"{array}-{array.antennas}",
)
def test_the_rule_holds_at_any_size_and_shape(array):
    assert missed_share(array, enough_directions(array)) < 1e-3
    assert missed_share(array, 128) > 0.1
    assert aliases(array, 128)


def test_small_arrays_keep_the_papers_directions():
    ring = tuple((math.cos(n * math.pi / 8), math.sin(n * math.pi / 8), 0) for n in range(16))
    arrays = [UniformArray(1), UniformArray(32), UniformArray(4, rows=4), IrregularArray(ring)]
    assert {enough_directions(array) for array in arrays} == {128}
    assert PAGNNEstimator(1).gnn[0].over_antennas.directions == 128


def test_too_few_directions_are_warned_of_once():
    attention, array, edges = PositionalAttention(2), UniformArray(64), torch.ones(2, 64)
    with warnings.catch_warnings(action="error"):
        attention(edges[:, :32], UniformArray(32))
        PositionalAttention(2, directions=256)(edges, array)
        PositionalAttention(2, lag_window=8)(edges, array)
    with pytest.warns(OutOfRangeWarning, match="128 directions alias .* needs 256") as caught:
        attention(attention(edges, array), array)
    assert len(caught) == 1


def test_the_command_warns_in_one_line_and_records_the_directions(pagnn):
    large = [*TINY, "--data.antennas=64"]
    (line,) = pagnn("fit", "--config=estimation/pagnn-m128", *large).err.splitlines()
    assert line.startswith("Warning: 128 directions alias")
    assert not pagnn("fit", "--config=estimation/pagnn", *large, "--run.dir=run").err
    pagnn("test", "--config=estimation/pagnn", "--ckpt_path=run/best.ckpt", *TINY)
    assert [run.data.params["policy.directions"] for run in runs()[1]] == ["128", "256", "256"]


def test_an_embedding_that_would_not_fit_in_memory_is_refused():
    with pytest.raises(InputError, match="too large"):
        PositionalAttention(1, directions=2**18).lag_filter(UniformArray(4096))
