"""A problem that has nothing to do with SRS, with a plain module as its policy."""

import csv
import json
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

import pagnn_lightning
from pagnn_lightning import InputError
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.configurable import parameters_of
from pagnn_lightning.data import Batch, SampledData, Split
from pagnn_lightning.data.description import SAMPLING_ARGUMENTS
from pagnn_lightning.data.stream import Shard, TrainingStream
from pagnn_lightning.policies import LSEstimator
from pagnn_lightning.tasks import EstimationTask
from tests.helpers import quiet_trainer, runs
from tests.regression import Denoising, Keep, Noisy, RememberedShrink, Sent, Shrink

CONFIG = {
    "model": {
        "class_path": "tests.regression.Denoising",
        "init_args": {"policy": "tests.regression.Shrink", "learning_rate": 0.05},
    },
    "data": {
        "class_path": "tests.regression.Noisy",
        "init_args": {"val_samples": 200, "test_samples": 3000},
    },
    "trainer": {"max_steps": 100, "enable_progress_bar": False},
}
FIT = ["fit", "--config=noisy.yaml", "--run.dir=run"]
TRUSTED = ["--ckpt_path=run/best.ckpt", "--trust_checkpoint"]


@pytest.fixture
def config(project):
    Path("noisy.yaml").write_text(json.dumps(CONFIG))


def received(batches):
    return torch.cat([batch.observation["received"] for batch in batches])


@pytest.mark.usefixtures("config")
def test_the_command_trains_it_to_the_optimum_and_records_it(pagnn):
    pagnn(*FIT, "--data.noise_power=0.25", "--model.policy.offset=0.5", "--then_test")
    (run,) = runs()[1]
    params, metrics = run.data.params, run.data.metrics
    assert metrics["test/error"] == pytest.approx(0.2, abs=3 * metrics["test/error_stderr"])
    assert run.info.run_name == "Shrink seed=0"
    wanted = {"task": "Denoising", "entries": "4", "noise_power": "0.25", "policy.offset": "0.5"}
    assert wanted.items() <= params.items()
    assert run.data.tags["cost.flops"] == "16"  # A product and a sum for each of 8 real numbers.
    assert "Squared error" in pagnn("report").out

    task = Denoising.load_from_checkpoint("run/best.ckpt", trust=True)
    assert float(task.policy.gain.weight.detach()) + 0.5 == pytest.approx(0.8, abs=0.03)
    with pytest.raises(InputError, match=r"holds a Shrink.*load_from_checkpoint"):
        pagnn_lightning.load("run/best.ckpt", trust=True)
    pagnn("export", "run/best.ckpt", "--output=w.safetensors")
    weights = ["--weights=w.safetensors", "--trust_checkpoint", "--data.noise_power=0.25"]
    pagnn("test", "--config=noisy.yaml", *weights)
    assert runs()[1][1].data.metrics["test/error"] == pytest.approx(metrics["test/error"])
    register = ["export", "run/best.ckpt", "--trust_checkpoint", "--register=shrink"]
    pagnn(*register, check=False).assert_refused("no estimator or precoder")


@pytest.mark.usefixtures("config")
def test_predict_writes_each_named_part(pagnn):
    pagnn(*FIT, "--data.entries=40")  # Its 3,000 samples take several batches.
    gain = float(read_saved("run/best.ckpt").weights["gain.weight"])
    expected = gain * received(Noisy(40, test_samples=3000).fixed_set(Split.TEST)).numpy()

    pagnn("predict", *TRUSTED, "--run.dir=predicted")
    pagnn("predict", *TRUSTED, "--output=decisions.mat")
    for parts in (np.load("predicted/decisions.npz"), scipy.io.loadmat("decisions.mat")):
        np.testing.assert_allclose(parts["estimate"], expected, rtol=1e-5)
        assert (parts["is_positive"].ravel() == (expected.real[:, 0] > 0)).all()
    pagnn("predict", *TRUSTED, "--output=one.npy", check=False).assert_refused("is_positive")
    assert not Path("one.npy").exists()


@pytest.mark.usefixtures("config")
def test_a_study_sweeps_it(pagnn, commands):
    study = {
        "task": "Denoising",
        "sweep": {"data.noise_power": [0.25, 1]},
        "relative_to": "keep",
        "methods": [
            {"name": "learned", "config": "noisy.yaml"},
            {
                "name": "keep",
                "config": "noisy.yaml",
                "settings": {"model.policy": "tests.regression.Keep"},
            },
        ],
    }
    Path("noise.yaml").write_text(json.dumps(study))
    for _ in range(2):
        pagnn("study", "noise.yaml", "--results=results")
    assert sorted(commands) == ["fit", "fit", "test", "test"]
    rows = csv.DictReader(Path("results/noise.csv").read_text().splitlines())
    scores = {(row["method"], float(row["noise_power"])): float(row["test/error"]) for row in rows}
    theory = {("keep", 0.25): 0.25, ("keep", 1): 1, ("learned", 0.25): 0.2, ("learned", 1): 0.5}
    assert scores == pytest.approx(theory, rel=0.04)
    assert Path("results/noise.pdf").exists()


@pytest.mark.usefixtures("config")
def test_a_name_that_the_task_and_the_data_share_is_logged_for_both(pagnn):
    Path("both.py").write_text(
        "from tests.regression import Denoising, Noisy\n"
        "class Told(Denoising):\n"
        "    def __init__(self, entries: int = 7, **kwargs): super().__init__(**kwargs)\n"
        "class Odd(Noisy):\n"
        "    def __init__(self, method: str = 'odd', **kwargs): super().__init__(**kwargs)\n"
    )
    pagnn(*FIT, "--model=both.Told", "--data=both.Odd", "--trainer.max_steps=2")
    wanted = {"entries": "4", "model.entries": "7", "method": "Shrink", "data.method": "odd"}
    assert wanted.items() <= runs()[1][0].data.params.items()


def test_a_plain_module_from_python_is_never_rebuilt_with_its_defaults(pagnn):
    for policy in (Shrink(offset=2.0), RememberedShrink(offset=2.0)):
        trainer = quiet_trainer(max_steps=3, limit_val_batches=0)
        trainer.fit(Denoising(policy), Noisy())
        trainer.save_checkpoint(f"{type(policy).__name__}.ckpt")
    with pytest.raises(InputError, match=r"policy=Shrink\(\.\.\.\)"):
        Denoising.load_from_checkpoint("Shrink.ckpt", trust=True)
    outcome = pagnn("test", "--ckpt_path=Shrink.ckpt", "--trust_checkpoint", check=False)
    outcome.assert_refused("plain nn.Module")

    given_one = Denoising.load_from_checkpoint("Shrink.ckpt", policy=Shrink(offset=2.0))
    assert given_one.policy.gain.weight == read_saved("Shrink.ckpt").weights["gain.weight"]
    remembered = Denoising.load_from_checkpoint("RememberedShrink.ckpt", trust=True)
    assert remembered.policy.shrink.offset == 2


@given(st.integers(1, 4), st.integers(1, 5))
def test_ranks_share_out_the_samples_of_one_process(ranks, batch_size):
    shards = [TrainingStream(Noisy(), batch_size, Shard(rank, ranks)) for rank in range(ranks)]
    alone = TrainingStream(Noisy(), batch_size * ranks, Shard())
    together = received(shard[position] for position in range(3) for shard in shards)
    assert torch.equal(together, received(alone[position] for position in range(3)))


def test_workers_draw_the_same_test_set():
    alone, helped = (Noisy(100, test_samples=900, num_workers=count) for count in (0, 2))
    assert torch.equal(received(helped.test_dataloader()), received(alone.test_dataloader()))


def test_a_batch_moves_every_tensor_of_any_container():
    pair = namedtuple("Pair", "first second")(torch.ones(1), [torch.ones(1), "text"])
    moved = Batch({"pair": pair}, Sent(torch.ones(1))).to(torch.device("meta"))
    first, (second, text) = moved.observation["pair"].first, moved.observation["pair"].second
    assert (first.is_meta, second.is_meta, moved.truth.values.is_meta) == (True, True, True)
    assert text == "text"


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda draws: Batch(torch.rand(len(draws.indices), 3)), "random numbers from `draws`"),
        (lambda draws: (draws.uniform(3), None), "must return a Batch"),
        (lambda draws: Batch(draws.uniform(3).numpy()), r"a tensor \[sample, \.\.\.\]"),
        (lambda draws: Batch(draws.uniform(3)[0]), r"a tensor \[sample, \.\.\.\]"),
    ],
)
def test_a_draw_that_would_spoil_the_results_is_refused(draw, cause):
    class Wrong(SampledData):
        def draw(self, draws, split):
            return draw(draws)

    with pytest.raises(InputError, match=cause):
        Wrong().test_dataloader()


def test_a_score_that_is_averaged_already_is_refused():
    class Averaged(Denoising):
        def scores(self, batch, decision):
            return {"error": super().scores(batch, decision)["error"].mean()}

    with pytest.raises(InputError, match=r"error for each sample, as \[sample\]"):
        quiet_trainer().test(Averaged(Keep()), Noisy())


def test_a_shipped_task_refuses_data_of_another_kind():
    with pytest.raises(InputError, match="needs a ChannelBatch"):
        quiet_trainer().test(EstimationTask(LSEstimator()), Noisy())


def test_no_argument_of_the_sampling_counts_as_part_of_a_problem():
    assert set(SAMPLING_ARGUMENTS) == set(parameters_of(SampledData))
