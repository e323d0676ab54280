"""Imports point one way, and the receiver and the training framework know nothing of each other."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import lightning
import pytest

from tests.helpers import REPOSITORY

PACKAGE = REPOSITORY / "pagnn_lightning"
SHARED = ["radio", "solvers", "policies", "checkpoints", "files"]
TRAINING = ["data", "tasks", "runs", "studies"]
ORDER = [*SHARED, *TRAINING, "receiver", "deploy", "cli"]
# These two name the bridge's classes, but import it only when one of them is asked for.
LAZY_EXPORTS = [PACKAGE / "data" / "__init__.py", PACKAGE / "tasks" / "__init__.py"]


def imports_of(path):
    """Each module that a file imports, at its top or in a function."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def banned_in(folder):
    banned = ORDER[ORDER.index(folder) + 1 :]
    if folder == "receiver":
        banned += TRAINING
    if folder not in ("deploy", "cli"):
        banned += ["bridge", "inference"]
    banned = [f"pagnn_lightning.{name}" for name in banned]
    if folder in (*SHARED, "receiver"):
        banned.append("lightning")
    if folder in (*SHARED, "receiver", "data", "tasks"):
        banned.append("mlflow")
    return banned


def test_the_package_has_these_folders_and_no_others():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == set(ORDER)


def test_the_package_holds_no_code_but_python():
    files = [path for path in PACKAGE.rglob("*") if path.is_file()]
    assert {path.suffix for path in files} <= {".py", ".pyc", ".typed", ".safetensors"}


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_those_before_it(folder):
    banned = tuple(f"{name}." for name in banned_in(folder))
    wrong = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in (PACKAGE / folder).rglob("*.py")
        for name in imports_of(path)
        if f"{name}.".startswith(banned)
        and not (path in LAZY_EXPORTS and name.startswith("pagnn_lightning.bridge."))
    ]
    assert not wrong


@pytest.mark.parametrize(
    ("module", "absent"),
    [
        ("pagnn_lightning.tasks", "pagnn_lightning.receiver"),
        ("pagnn_lightning.receiver.api", "lightning"),
    ],
)
def test_one_side_runs_without_loading_the_other(module, absent):
    code = f"import sys, {module}; sys.exit({absent!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def attributes_in(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    return {node.attr for node in nodes if isinstance(node, ast.Attribute)}


def private_names_defined_in(folder):
    """Those of functions, and those that are assigned to an attribute of `self`."""
    source = "\n".join(path.read_text() for path in folder.rglob("*.py"))
    return set(re.findall(r"(?:def |self\.)(_[a-z]\w*)(?=\(self|\(cls|(?::.*)? = )", source))


def test_one_module_holds_every_use_of_lightnings_private_names():
    lightnings = private_names_defined_in(Path(lightning.pytorch.__file__).parent)
    private = (lightnings - private_names_defined_in(PACKAGE)) | {"fit_loop", "test_loop"}
    users = {path.name for path in PACKAGE.rglob("*.py") if attributes_in(path) & private}
    assert users == {"lightning_private.py"}


def test_the_framework_names_no_link_and_no_shipped_task():
    declarations = {"__init__.py", "shipped.py", "presentation.py"}
    generic = [path for folder in ("data", "tasks") for path in (PACKAGE / folder).glob("*.py")]
    paths = [path for path in generic if path.name not in declarations]
    paths += [path for folder in ("runs", "studies") for path in (PACKAGE / folder).rglob("*.py")]
    words = re.compile(r"antenna|subcarrier|srs|estimation|precod", re.IGNORECASE)
    assert not {path.name: found for path in paths if (found := words.findall(path.read_text()))}


def test_the_reading_order_is_short():
    page = (REPOSITORY / "docs/reference/development.md").read_text()
    order = page.partition("## A reading order")[2].partition("\n## ")[0]
    files = re.findall(r"\]\(\.\./\.\./pagnn_lightning/(.*?)\)", order)
    assert 1 < len(files) <= 12
    assert not [name for name in files if name.startswith("receiver/")]
    assert sum(len((PACKAGE / name).read_text().splitlines()) for name in files) < 2000
