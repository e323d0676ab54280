"""Imports point one way."""

import ast

import pytest

from tests.helpers import REPOSITORY

ORDER = ["radio", "solvers", "policies", "checkpoints", "files", "inference", "data", "tasks"]
ORDER += ["runs", "tracking", "studies", "cli"]


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_those_before_it(folder):
    place = ORDER.index(folder)
    banned = [f"pagnn_lightning.{later}" for later in ORDER[place + 1 :]]
    banned += ["lightning"] * (place < ORDER.index("data"))
    banned += ["mlflow"] * (place < ORDER.index("tracking"))
    imported = set()
    for path in (REPOSITORY / "pagnn_lightning" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                imported.add(node.module)
            elif isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
    assert imported
    assert not [name for name in imported if name.startswith(tuple(banned))]
