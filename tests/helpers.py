"""What tests in several folders share."""

import os
import tarfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch import Trainer
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.config_files import read_config
from pagnn_lightning.data import EstimationData, PrecodingData
from pagnn_lightning.data.channels.sounding import draw_batch
from pagnn_lightning.data.split import Split
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.problem import DEFAULT_PROBLEM
from pagnn_lightning.runs.record.client import all_experiments
from pagnn_lightning.runs.record.store import Store

REPOSITORY = Path(__file__).parents[1]
DATA = {"estimation": EstimationData, "precoding": PrecodingData}
SMALL = [
    *("--data.antennas=4", "--data.users=2", "--data.val_samples=8", "--data.test_samples=9"),
    "--trainer.enable_progress_bar=false",
]
TINY = [*SMALL, "--data.batch_size=4", "--trainer.max_steps=4"]


def sampled(cases, every=None):
    """Parameters of which CI runs the first, or one in ``every``. The others are exhaustive."""
    return [
        pytest.param(case, marks=[pytest.mark.exhaustive] * bool(n % (every or len(cases))))
        for n, case in enumerate(cases)
    ]


def first_of_each_policy(configs):
    """Likewise, for configs."""
    seen, cases = set(), []
    for name in configs:
        policy = read_config(name)["model"]["init_args"]["policy"]["class_path"]
        cases.append(pytest.param(name, marks=[pytest.mark.exhaustive] * (policy in seen)))
        seen.add(policy)
    return cases


def has_fewer_pilots(config):
    """Whether a shipped config is for a hybrid array, FDD, a surface or a cell-free network."""
    return "sounding" in read_config(config).get("data", {}).get("init_args", {})


def unpack_release(archive):
    """Put one of the archives that release 1569fd6 wrote into the current folder."""
    with tarfile.open(REPOSITORY / f"tests/stored/1569fd6/{archive}.tar.xz") as file:
        file.extractall(filter="data")


def stored_networks():
    with tarfile.open(REPOSITORY / "tests/stored/1569fd6/networks.tar.xz") as file:
        return sorted(Path(name).stem for name in file.getnames() if name.endswith(".ckpt"))


def draw(task, samples=3, **settings):
    """A batch from the test split."""
    data = DATA[task](**settings)
    draws = Draws((0, Split.TEST), range(samples))
    return draw_batch(data.source, data.setting, Split.TEST, draws)


def batch_of(data, samples):
    """The first samples of any data module's test split."""
    return data.draw(Draws((0, Split.TEST), range(samples)), Split.TEST)


def quiet_trainer(**settings):
    off = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    return Trainer(accelerator="cpu", devices=1, **dict.fromkeys(off, False) | settings)


def randomized(module):
    """Weights that start at zero would hide whole branches from a test."""
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
    return module


@torch.no_grad()
def mismatch(actual, expected):
    return float((actual - expected).abs().max() / expected.abs().max())


@torch.no_grad()
def equivariance_error(policy, observation, axis, array=None):
    """How far permuting the input's axis is from permuting the output's."""
    size = observation.srs.shape[axis]
    order = shuffle_of(size)
    permuted = replace(
        observation, srs=observation.srs.index_select(axis, order), array=array or observation.array
    )
    return mismatch(policy.decide(permuted), policy.decide(observation).index_select(axis, order))


class NoComplexNumbers(TorchDispatchMode):
    """Within it, any operation on a complex tensor fails."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        tensors = [part for part in tree_leaves([args, result]) if isinstance(part, torch.Tensor)]
        assert not any(tensor.is_complex() for tensor in tensors), operation
        return result


def shuffle_of(size):
    """A fixed permutation that is neither a shift nor a reflection."""
    return torch.tensor([1, 2, 0, *range(3, size)])


def runs(uri=None):
    """The store's client and all its runs, oldest first."""
    client = Store.locate(uri).connect(create=False)
    experiments = [experiment.experiment_id for experiment in all_experiments(client)]
    return client, client.search_runs(experiments, order_by=["start_time"])


def assert_same_weights(first, second):
    first, second = read_saved(first).weights, read_saved(second).weights
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def collect_garbage():
    """Empty MLflow's bin with its own command."""
    from mlflow.cli import gc

    address = Store.locate().address
    arguments = ["--backend-store-uri", address, "--tracking-uri", address]
    with (
        mock.patch.dict(os.environ),
        mock.patch("mlflow.tracking._tracking_service.utils._tracking_uri", None),
    ):
        gc.main(arguments, standalone_mode=False)


def unconstrained(policy, observation):
    """What `forward` gives through the adapter, as `decide` gets it."""
    return policy(replace(observation, problem=DEFAULT_PROBLEM))
