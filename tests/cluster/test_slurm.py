"""The sbatch example and a study's array on a real one-node SLURM."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.cluster.tools import saved_step, wait_for
from tests.helpers import REPOSITORY, SMALL, runs
from tests.studies.tools import nested, write_study

pytestmark = pytest.mark.slow

CONFIG = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
MailProg=/bin/true
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=localhost NodeHostname={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""


@pytest.fixture
def slurm(start, isolated, monkeypatch):
    """Runs a SLURM command on a cluster of its own, and gives the output."""
    if not (isolated and shutil.which("slurmctld") and shutil.which("munged")):
        pytest.skip("needs root, network namespaces and Debian's slurm-wlm")

    def slurm(*command):
        done = subprocess.run([*isolated, *map(str, command)], capture_output=True, text=True)
        print(done.stderr, end="")
        return done.stdout.strip()

    # glibc resolves no IPv4 name on a machine whose only address is 127.0.0.1.
    slurm("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(CONFIG.format(host=host, folder=folder))
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [f"--{kind}-file={folder / kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists)
        start(*isolated, "slurmctld", "-D")
        start(*isolated, "slurmd", "-D", "-N", "localhost")
        wait_for(lambda: slurm("sinfo", "--noheader", "--format=%T") == "idle", 60, 1)
        yield slurm
        slurm("scancel", "--signal=KILL", "--full", "--partition=all")


def test_the_example_is_requeued_and_finishes_its_run(slurm, project):
    one_node = ["--nodes=1", "--ntasks-per-node=2", "--gres=none", "--output=job.log"]
    on_cpu = [
        "--trainer.accelerator=cpu",
        "--trainer.sync_batchnorm=false",
        "--trainer.precision=32",
    ]
    small = [*SMALL, "--model.policy.width=4", "--data.batch_size=4", "--trainer.max_steps=400"]
    script = REPOSITORY / "docs/examples/train.sbatch"
    # SLURM reads % in a log's folder as a pattern, so the job works in a plainer one.
    folder = project.parent / "job"
    folder.mkdir()
    os.chdir(folder)
    job = slurm(
        "sbatch", "--parsable", *one_node, script, *on_cpu, *small, "--run.checkpoint_steps=10"
    )
    assert job.isdigit()

    def state():
        return slurm("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T")

    try:
        wait_for(lambda: saved_step(f"mlruns/slurm-{job}"))
        slurm("scancel", "--signal=USR1", job)
        wait_for(lambda: state() == "PENDING", interval_s=0.5)
        assert [run.info.status for run in runs()[1]] == ["KILLED"]
        assert saved_step(f"mlruns/slurm-{job}") < 400
        wait_for(lambda: state() in ("COMPLETED", "FAILED"), 400, 1)
    finally:
        print(Path("job.log").read_text())
    assert state() == "COMPLETED"
    assert "Restarts=1" in slurm("scontrol", "show", "job", job)
    (run,) = runs()[1]
    assert (run.info.status, run.data.params["ranks"]) == ("FINISHED", "2")
    assert "test/sum_rate" in run.data.metrics
    assert saved_step(f"mlruns/slurm-{job}") == 400


def test_a_study_runs_as_one_array(slurm, start, isolated, project):
    folder = project.parent / "job"
    folder.mkdir()
    os.chdir(folder)
    study = write_study(methods=["pagnn", "wiener"])
    process = start(*isolated, "pagnn", "study", study, "--jobs=2", "--slurm", "partition=all")
    assert process.wait(500) == 0
    tasks = slurm("squeue", "--noheader", "--states=all", "--array", "--format=%F %K").splitlines()
    assert sorted(task.split()[1] for task in tasks) == ["0", "1", "2"]
    assert len({task.split()[0] for task in tasks}) == 1
    parent, children = nested()
    assert parent.info.status == "FINISHED"
    assert ["test/sum_rate" in run.data.metrics for run in children] == [True] * 4

    other = ["--data.speed_kmh=1", "--slurm", "partition=none"]
    refused = start(*isolated, "pagnn", "study", study, *other)
    assert refused.wait(200) == 2
    assert "SLURM refused the array" in refused.log.read_text()
