"""The page on any other problem, from an empty folder."""

import csv
import runpy
import shlex
import signal
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch

from pagnn_lightning.data import Split
from tests.cluster.tools import saved_step, wait_for
from tests.docs.pages import blocks
from tests.helpers import REPOSITORY, assert_same_weights, runs

PAGE = "guides/any-problem.md"
FILES = ["power_control.py", "gnn.yaml", "power_control.yaml"]
PUBLISHED_GNN, PUBLISHED_FP = 4.61, 4.33


@pytest.fixture
def page(project):
    """Saves the page's files as it says, and gives its commands."""
    for name, text in zip(FILES, blocks(PAGE, "python") + blocks(PAGE, "yaml"), strict=True):
        Path(name).write_text(text)
    return [shlex.split(line) for block in blocks(PAGE, "sh") for line in block.splitlines()]


@pytest.mark.usefixtures("page")
def test_the_page_shows_the_whole_example_in_under_100_lines():
    texts = [Path(name).read_text() for name in FILES]
    assert texts == [(REPOSITORY / "docs/examples" / name).read_text() for name in FILES]
    assert sum(len(text.splitlines()) for text in texts) < 100


@pytest.mark.usefixtures("page")
def test_fractional_programming_finds_the_best_powers_of_two_pairs():
    """For two pairs the optimum is known to have each either silent or at full power."""
    example = runpy.run_path("power_control.py")
    gains = next(iter(example["Pairs"](2, test_samples=200).fixed_set(Split.TEST))).truth
    best = torch.zeros(len(gains))
    for first, second in product((0, 1), repeat=2):
        one = first * gains[:, 0, 0] / (second * gains[:, 1, 0] + 0.1)
        other = second * gains[:, 1, 1] / (first * gains[:, 0, 1] + 0.1)
        best = best.maximum(torch.log2((1 + one) * (1 + other)))
    powers = example["FractionalProgramming"](starts=50)(gains)
    found = example["sum_rate"](gains, powers[:, None])[:, 0]
    torch.testing.assert_close(found, best, atol=0.02, rtol=0)


@pytest.mark.slow
def test_the_study_reaches_the_published_rate(page, pagnn):
    study = Path("power_control.yaml")
    study.write_text(study.read_text().replace("[0, 1, 2]", "[0]").replace("10, 20, 30, 40", "20"))
    pagnn(*page[0][1:])
    rows = csv.DictReader(Path("results/power_control.csv").read_text().splitlines())
    gnn, fp, best_of_100 = (float(row["test/sum_rate"]) for row in rows)
    assert gnn > PUBLISHED_GNN
    assert fp == pytest.approx(PUBLISHED_FP, abs=0.05)
    assert best_of_100 > fp + 0.25
    assert Path("results/power_control.png").exists()


@pytest.mark.slow
def test_it_runs_on_two_ranks_and_resumes_exactly(page, pagnn, start, isolated):
    _, fit, predict = page
    fit += ["--trainer.max_steps=200", "--run.checkpoint_steps=5", "--trainer.accelerator=cpu"]
    assert start(*isolated, *fit, "--run.dir=straight").wait(300) == 0
    stopped = start(*isolated, *fit)
    wait_for(lambda: saved_step("mlruns/pairs"))
    stopped.send_signal(signal.SIGTERM)
    assert stopped.wait(60) == 143
    assert saved_step("mlruns/pairs") < 200
    assert start(*isolated, *fit).wait(300) == 0
    assert_same_weights("straight/last.ckpt", "mlruns/pairs/last.ckpt")

    resumed = runs()[1][1].data
    assert resumed.params["ranks"] == "2"
    pagnn(*predict[1:])
    example = runpy.run_path("power_control.py")
    gains = torch.cat([batch.truth for batch in example["Pairs"]().fixed_set(Split.TEST)])
    rate = example["sum_rate"](gains, torch.from_numpy(np.load("powers.npy"))[:, None]).mean()
    assert float(rate) == pytest.approx(resumed.metrics["test/sum_rate"], rel=1e-5)
