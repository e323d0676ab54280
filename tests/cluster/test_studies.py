"""A study's real processes: side by side, stopped and killed."""

import os
import signal
from pathlib import Path

import pytest

from tests.cluster.tools import saved_step, wait_for
from tests.helpers import assert_same_weights, runs
from tests.studies.tools import TINY, csv_rows, nested, write_study

pytestmark = pytest.mark.slow

STEPS = 2000  # Enough that neither run ends while the other is still starting.
SETTINGS = {"trainer.max_steps": STEPS, "model.policy.width": 8}


def steps():
    return [saved_step(path.parent) for path in sorted(Path("mlruns/jobs").glob("*/last.ckpt"))]


def test_a_stopped_then_killed_study_ends_as_an_undisturbed_one(start, pagnn):
    study = ["pagnn", "study", write_study(methods=["pagnn"], settings=SETTINGS), "--jobs=2"]
    first = start(*study)
    wait_for(lambda: len(steps()) == 2)
    first.terminate()
    assert first.wait(120) == 143
    parent, children = nested()
    assert [run.info.status for run in (parent, *children)] == ["KILLED"] * 3
    stopped_at = steps()

    second = start(*study)
    wait_for(lambda: steps() != stopped_at)
    os.killpg(second.pid, signal.SIGKILL)
    assert min(steps()) < STEPS

    assert start(*study).wait(300) == 0
    ids = [run.info.run_id for run in (parent, *children)]
    parent, children = nested()
    assert [run.info.run_id for run in (parent, *children)] == ids
    flags = [f"--{flag}={value}" for flag, value in (TINY | SETTINGS).items()]
    pagnn("fit", "--config=precoding/pagnn", *flags, "--data.users=2", "--run.dir=plain")
    assert_same_weights("plain/last.ckpt", f"mlruns/jobs/{csv_rows()[0]['fingerprint']}/last.ckpt")


@pytest.mark.exhaustive
def test_two_studies_that_need_one_training_at_once_do_it_once(start):
    content = {"methods": ["pagnn"], "sweep": {"data.users": [2]}, "settings": SETTINGS}
    processes = [start("pagnn", "study", write_study(f"{name}.yaml", **content)) for name in "ab"]
    assert [process.wait(300) for process in processes] == [0, 0]
    (one,), (other,) = nested("a")[1], nested("b")[1]
    assert sorted("study.copy_of" in run.data.tags for run in (one, other)) == [False, True]
    assert one.data.metrics == other.data.metrics


@pytest.mark.exhaustive
def test_a_study_that_is_started_twice_names_a_failures_cause_twice(start):
    content = {"methods": ["pagnn"], "sweep": {"data.users": [2]}}
    study = write_study(**content, settings={"model.learning_rate": 1e30})
    for process in [start("pagnn", "study", study) for _ in "ab"]:
        assert process.wait(300) == 1
        assert "not finite" in process.log.read_text()
    assert sum("study" in run.data.params for run in runs()[1]) == 1


@pytest.mark.exhaustive
def test_a_crash_does_not_keep_the_other_runs_of_its_process_from_being_tried(start):
    Path("net.py").write_text(
        "import os\n"
        "from pagnn_lightning.policies import WienerPrecoder\n"
        "class Crash(WienerPrecoder):\n"
        "    def forward(self, seen):\n"
        "        return super().forward(seen) if seen.srs.shape[2] == 3 else os._exit(9)\n"
    )
    process = start("pagnn", "study", write_study(settings={"model.policy": "net.Crash"}))
    assert process.wait(300) == 1
    assert [row["status"] for row in csv_rows()] == ["failed", "finished"]
