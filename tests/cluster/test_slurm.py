"""Jobs and studies on a real one-node SLURM."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from pagnn_lightning.studies.running.slurm import minutes
from tests.cluster.tools import FIT, saved_step, wait_for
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
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
JobRequeue=0
PartitionName=all Nodes=ALL Default=YES State=UP
PartitionName=urgent Nodes=ALL State=UP PriorityTier=2
"""


@pytest.fixture
def slurm(start, isolated, project, monkeypatch):
    """Runs a SLURM command on a cluster of its own, and gives the output."""
    if not (isolated and shutil.which("slurmctld") and shutil.which("munged")):
        pytest.skip("needs root, network namespaces and Debian's slurm-wlm")

    def slurm(*command):
        done = subprocess.run([*isolated, *map(str, command)], capture_output=True, text=True)
        print(done.stderr, end="")
        return done.stdout.strip()

    # SLURM reads % in a log's folder as a pattern, so the jobs work in a plainer one.
    (project.parent / "job").mkdir()
    os.chdir(project.parent / "job")
    monkeypatch.setenv("PYTHONPATH", str(REPOSITORY))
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


def test_the_example_is_requeued_and_finishes_its_run(slurm):
    one_node = [
        "--nodes=1",
        "--ntasks-per-node=2",
        "--gres=none",
        "--cpus-per-task=1",
        "--output=job.log",
    ]
    on_cpu = [
        "--trainer.accelerator=cpu",
        "--trainer.precision=32",
    ]
    small = [*SMALL, "--model.policy.width=4", "--data.batch_size=4", "--trainer.max_steps=400"]
    script = REPOSITORY / "docs/examples/train.sbatch"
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


@pytest.mark.exhaustive
def test_a_study_runs_as_one_array(slurm, start, isolated):
    study = write_study(methods=["pagnn", "wiener"])
    options = ["partition=all", "setup=export WORD=loaded", "setup=echo $WORD > setup.txt"]
    options += ["comment=007", "time-min=30", "exclusive=false", "srun_args=--label --quiet"]
    process = start(*isolated, "pagnn", "study", study, "--jobs=2", "--slurm", *options)
    assert process.wait(500) == 0
    tasks = slurm("squeue", "--noheader", "--states=all", "--array", "--format=%F %K").splitlines()
    assert sorted(task.split()[1] for task in tasks) == ["0", "1", "2"]
    assert len({task.split()[0] for task in tasks}) == 1
    assert Path("setup.txt").read_text() == "loaded\n"
    assert {"Comment=007", "TimeMin=00:30:00"} <= set(slurm("scontrol", "show", "job").split())
    parent, children = nested()
    assert parent.info.status == "FINISHED"
    assert ["test/sum_rate" in run.data.metrics for run in children] == [True] * 4

    other = ["--data.speed_kmh=1", "--slurm", "partition=none"]
    refused = start(*isolated, "pagnn", "study", study, *other)
    assert refused.wait(200) == 2
    assert "SLURM refused the array" in refused.log.read_text()


def test_time_limits_are_read_as_sbatch_reads_them(slurm):
    for limit in ("90", "2:30", "04:00:00", "1:2:3", "2-3", "1-0:30", "1-2:3:4", "0:1"):
        jobs = [
            slurm("sbatch", "--parsable", "--hold", f"--time={time}", "--wrap=true")
            for time in (limit, minutes(limit))
        ]
        theirs, ours = slurm("squeue", "-h", f"--jobs={','.join(jobs)}", "--format=%l").split()
        assert theirs == ours


@pytest.mark.exhaustive
@pytest.mark.parametrize("cause", ["pre-emption", "time limit"])
def test_a_study_waits_for_its_requeued_job_which_goes_on_from_where_it_was(
    slurm, start, isolated, cause
):
    slow = {"trainer.callbacks": "tests.cluster.spy.SlowUntilRequeued", "trainer.max_steps": 200}
    study = write_study(methods=["pagnn"], sweep={"data.users": [2]}, settings=slow)
    # SLURM looks at the limits every 30 s, so the warning comes after 30 to 60 s.
    limit = ["time=00:02:00", "signal_delay_s=60"] if cause == "time limit" else []
    process = start(*isolated, "pagnn", "study", study, "--slurm", *limit)
    wait_for(lambda: list(Path("mlruns/jobs").glob("*/metrics.jsonl")))
    (folder,) = (path.parent for path in Path("mlruns/jobs").glob("*/metrics.jsonl"))
    if cause == "pre-emption":
        slurm("sbatch", "--partition=urgent", "--cpus-per-task=2", "--wrap=true")
    stopped_at = wait_for(lambda: saved_step(folder))
    assert stopped_at < 200  # And no periodic save was due yet.
    assert process.wait(300) == 0
    assert "failed:" not in process.log.read_text()
    assert "Restarts=1" in slurm("scontrol", "show", "job", "1")
    parent, (run,) = nested()
    assert (parent.info.status, run.info.status) == ("FINISHED", "FINISHED")
    assert ("command.resume" in run.data.tags, saved_step(folder)) == (True, 200)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "launch",
    [["srun", "--cpus-per-task=2"], ["salloc", "--ntasks=2"]],
    ids=["one task", "no srun"],
)
def test_one_process_of_slurm_starts_a_rank_for_each_device(slurm, start, isolated, launch):
    spy = "--trainer.callbacks=tests.cluster.spy.Spy"
    assert start(*isolated, *launch, "pagnn", *FIT, spy, "--trainer.devices=2").wait(200) == 0
    assert sorted(path.name for path in Path().glob("rank-*")) == ["rank-0.pt", "rank-1.pt"]
    assert runs()[1][0].data.params["ranks"] == "2"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("tasks", "flag", "words"),
    [
        ("--ntasks=1", "--trainer.num_nodes=2", "--nodes=2"),
        ("--ntasks-per-node=2", "--trainer.devices=4", "--ntasks-per-node=4"),
        ("--ntasks=2", "--trainer.devices=2", "--ntasks-per-node=2"),
    ],
)
def test_devices_that_the_job_has_no_tasks_for_are_refused(
    slurm, start, isolated, tasks, flag, words
):
    process = start(*isolated, "srun", tasks, "pagnn", *FIT, flag)
    assert process.wait(200) == 2
    assert words in process.log.read_text()
    assert not Path("mlruns").exists()
