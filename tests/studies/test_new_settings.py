"""A later release may add a setting with a default, and what users stored keeps its meaning."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from pagnn_lightning.cli.lightning_cli import parse_run
from pagnn_lightning.studies.jobs import job_for
from tests.helpers import REPOSITORY, TINY, runs

RUN = ["--config=precoding/pagnn", *TINY, "--data.train_ranges={users: [1, 2]}"]
NEW = 'flavour: str = "plain"'
# A setting of text for the link, a range, a source, the policy and the task.
EDITS = [
    ("radio/setting.py", "    power_control: float = 0.0\n", f"    {NEW}\n"),
    ("data/modules.py", "        num_workers: int = 0,\n", f"        {NEW},\n"),
    ("data/modules.py", "            subframe_s=subframe_s,\n", "            flavour=flavour,\n"),
    ("data/ranges.py", "    clusters: tuple[int, int] | None = None\n", "    new: None = None\n"),
    ("data/sources.py", 'Saleh-Valenzuela channel."""\n', f"    {NEW}\n"),
    ("policies/pagnn/networks.py", "        gain: float = 1 / 16,\n", f"        {NEW},\n"),
    ("tasks/precoding.py", '        optimizer: Optimizer = "adam",\n', f"        {NEW},\n"),
]
IN_THE_LATER_RELEASE = """
import json, sys
from pagnn_lightning.cli.lightning_cli import parse_run
from pagnn_lightning.cli.main import main
from pagnn_lightning.studies.jobs import job_for
run = sys.argv[1:]
salted = [f"--{owner}.flavour=salted" for owner in ("data", "data.source", "model", "model.policy")]
variants = [run, *([*run, flag] for flag in salted)]
prints = [job_for(flags, parse_run, True, None).fingerprint for flags in variants]
commands = [["fit", *run, "--run.dir=old"], ["fit", *run, "--run.dir=old", salted[0]]]
commands += [["fit", *run, "--run.dir=new", *salted], ["test", "--ckpt_path=new/last.ckpt"]]
print(json.dumps([prints, [main(command) for command in commands]]))
"""


@pytest.mark.slow
def test_it_changes_no_fingerprint_no_trust_and_no_resume(pagnn, tmp_path):
    pagnn("fit", *RUN, "--run.dir=old")
    for folder in ("pagnn_lightning", "configs"):
        shutil.copytree(REPOSITORY / folder, tmp_path / "later" / folder)
    for file, line, added in EDITS:
        path = tmp_path / "later/pagnn_lightning" / file
        # The wideband precoder, further down, has the same line.
        assert path.read_text().count(line) == (2 if path.name == "networks.py" else 1)
        path.write_text(path.read_text().replace(line, line + added, 1))
    command = [sys.executable, "-c", IN_THE_LATER_RELEASE, *RUN]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "later")}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    fingerprints, codes = json.loads(done.stdout.splitlines()[-1])
    assert fingerprints[0] == job_for(RUN, parse_run, True, None).fingerprint
    assert len(set(fingerprints)) == 5
    assert codes == [0, 2, 0, 0]
    assert "old holds a run with another data.flavour" in done.stderr
    flavours = [run.data.params.get("policy.flavour") for run in runs()[1]]
    assert flavours == [None, "salted", "salted"]  # The finished run stays as it was.


@pytest.mark.parametrize("given_as", ["--ckpt_path", "--weights"])
def test_a_retuned_config_leaves_the_meaning_of_older_weights(pagnn, given_as):
    pagnn("fit", "--config=estimation/pagnn-m128", *TINY, "--run.dir=run", "--then_test")
    checkpoint = torch.load("run/best.ckpt", weights_only=True)
    for newer in ("gain", "batch_norm", "skip"):
        del checkpoint["pagnn"]["config"]["model"]["init_args"]["policy"]["init_args"][newer]
    torch.save(checkpoint, Path("old.ckpt"))
    pagnn("test", "--config=estimation/pagnn", *TINY, given_as, "old.ckpt")
    trained, tested = (run.data.metrics["test/mse"] for run in runs()[1])
    assert tested == trained


def test_a_job_that_is_requeued_after_a_retuning_goes_on(pagnn, monkeypatch, tmp_path):
    command = ["fit", "--config=estimation/pagnn-spatial", *TINY, "--run.dir=job"]
    earlier = shutil.copytree(REPOSITORY / "configs", tmp_path / "configs")
    path = earlier / "estimation/pagnn-spatial.yaml"
    lines = path.read_text().replace("learning_rate: 0.007", "learning_rate: 0.01").splitlines(True)
    path.write_text("".join(x for x in lines if not re.search("gain|norm|directions", x)))
    with monkeypatch.context() as patch:
        patch.setattr("pagnn_lightning.config_files.SHIPPED", earlier)
        pagnn(*command)
    pagnn(*command)
    (run,) = runs()[1]
    assert (run.data.params["learning_rate"], run.data.params["policy.batch_norm"]) == (
        "0.01",
        "True",
    )
    pagnn(*command, "--then_test", check=False).assert_refused("holds a run with another")
