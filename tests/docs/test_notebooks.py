"""The tutorials' notebooks run, and show what their text says."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.docs.pages import DOCS

# What each must find, and the figures that it draws.
FINDINGS = {
    "tour": (
        "rates['Wiener prediction'] < rates['PA-GNN'] > rates['GNN-2D']"
        " and error < 0.1 and rates['adaptive'] > 1.3 * rates['rzf']",
        4,
    ),
    "paper-figure": (
        "abs(both['test/sum_rate, published'] - both['test/sum_rate, mine']).item() < 0.01",
        1,
    ),
    "fine-tuning": ("errors['Fine-tuned'] < min(0.9 * errors['Shipped weights'], 1.2 * error)", 1),
    "own-problem": (
        "rates['EqualPowers'] < 0.99 * rates['WaterFilling'] < rates['GNN']"
        " < rates['WaterFilling']",
        1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [path.stem for path in sorted(DOCS.glob("tutorials/*.ipynb"))])
def test_a_notebook_runs_and_shows_what_it_says(name, tmp_path):
    finding, figures = FINDINGS[name]
    (tmp_path / "results").symlink_to(DOCS / "results")
    (folder := tmp_path / "tutorials").mkdir()
    notebook = nbformat.read(DOCS / f"tutorials/{name}.ipynb", as_version=4)
    for cell in notebook.cells:  # PA-GNN's whole training would take minutes.
        cell.source = cell.source.replace('["wmmse-outdated", "pagnn"]', '["wmmse-outdated"]')
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {finding}"))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == figures
