"""The results under docs/ are those of the shipped studies as they are now."""

import shutil
from pathlib import Path

import pytest

from benchmarks.table import RESULTS
from pagnn_lightning.config_files import shipped_studies
from tests.helpers import sampled

PUBLISHED = RESULTS / "studies"


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(shipped_studies(), every=10))
def test_a_published_study_has_nothing_left_to_run_and_gives_its_table(name, pagnn, monkeypatch):
    def refuse(*_, **__):
        pytest.fail(f"Runs are missing: pagnn study {name} --results docs/results/studies")

    monkeypatch.setattr("pagnn_lightning.studies.running.launch.run_locally", refuse)
    results = Path("results")
    results.mkdir()
    shutil.copy(PUBLISHED / f"{name}.csv", results)
    pagnn("study", name, "--results", results)
    for file in (f"{name}.csv", f"{name}.md"):
        assert (results / file).read_text("utf-8") == (PUBLISHED / file).read_text("utf-8")
