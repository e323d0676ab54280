from pathlib import Path

import pytest

from pagnn_lightning.cli import worker


@pytest.fixture
def commands(monkeypatch):
    """Workers run in this process, which saves their imports. Lists the commands that they run."""
    made, real = [], worker.main

    def run_here(commands, stop, **_):
        for index, command in enumerate(commands):
            worker.work_through(Path(command[-1]))
            yield index

    monkeypatch.setattr("pagnn_lightning.cli.study.run_locally", run_here)
    monkeypatch.setattr(worker, "main", lambda *given: made.append(given[0]) or real(*given))
    return made
