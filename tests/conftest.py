import gc
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["OMP_NUM_THREADS"] = "1"  # The cores go to pytest's processes.
os.environ.pop("MLFLOW_TRACKING_URI", None)

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Each full garbage collection would spend a second on the objects that the imports make."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    import torch  # Not above, where the process that only hands out tests would wait for it.

    torch.manual_seed(0)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    """Creating a store takes seconds, so tests copy this one."""
    from pagnn_lightning.runs.record.store import Store

    store = Store.locate(str(tmp_path_factory.mktemp("template")))
    store.connect()
    return store.database


@pytest.fixture
def project(tmp_path, monkeypatch, empty_database):
    """An empty current folder with a store, under a name that trips careless code."""
    folder = tmp_path / "my runs 100%20 é"
    (folder / "mlruns").mkdir(parents=True)
    shutil.copy(empty_database, folder / "mlruns" / "mlflow.db")
    monkeypatch.chdir(folder)
    return folder


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    def assert_refused(self, *words):
        """One line that holds the words, and a failing exit code."""
        assert self.code != 0
        assert len(self.err.strip().splitlines()) == 1, self.err
        for word in words:
            assert str(word) in self.err


@pytest.fixture
def pagnn(project, capsys):
    """Run the real command in this process. It must succeed, unless `check=False`."""
    from pagnn_lightning.cli.main import main

    def run(*arguments, check=True):
        capsys.readouterr()
        outcome = Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())
        assert not check or outcome.code == 0, outcome.err
        return outcome

    return run


@pytest.fixture
def at_step(monkeypatch):
    """Pass the loss through a function, once, during that step (counted from 1)."""
    from pagnn_lightning.tasks import PrecodingTask

    plan, loss = {}, PrecodingTask.loss

    def planned_loss(task, batch):
        return plan.pop(task.global_step + 1, lambda value: value)(loss(task, batch))

    monkeypatch.setattr(PrecodingTask, "loss", planned_loss)
    return plan.__setitem__


@pytest.fixture
def commands(monkeypatch):
    """Workers run in this process, which saves their imports. Lists the commands that they run."""
    from pagnn_lightning.studies import worker

    made, real = [], worker.run_command

    def run_here(commands, stop, jobs, environment):
        for index, command in enumerate(commands):
            with monkeypatch.context() as patch:
                patch.setenv("MLFLOW_TRACKING_URI", environment["MLFLOW_TRACKING_URI"])
                worker.work_through(Path(command[-1]))
            yield index

    monkeypatch.setattr("pagnn_lightning.studies.running.launch.run_locally", run_here)
    monkeypatch.setattr(worker, "run_command", lambda *given: made.append(given[0]) or real(*given))
    return made


@pytest.fixture
def ui(pagnn, monkeypatch):
    """`pagnn ui`, up to where it would start the server."""
    from tests.cluster.tools import free_port

    monkeypatch.setattr("pagnn_lightning.cli.ui.serve", lambda *_: 0)
    return lambda: pagnn("ui", f"--port={free_port()}")
