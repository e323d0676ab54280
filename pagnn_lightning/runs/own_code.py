"""The user's files that a run depends on: their classes' modules, and all that those import."""

import ast
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pagnn_lightning
from pagnn_lightning.checkpoints.trust import foreign_parts

_INSTALLED = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
_INSTALLED.append(Path(pagnn_lightning.__file__).parent.resolve())


def own_modules(config: Any) -> dict[str, Path]:
    """The file of each class or function from outside the package, by the name that is given."""
    modules = {part: sys.modules.get(part.rpartition(".")[0]) for part in foreign_parts(config)}
    files = {part: getattr(module, "__file__", None) for part, module in modules.items()}
    return {part: Path(file) for part, file in files.items() if file}


def helper_modules(modules: dict[str, Path]) -> dict[str, Path]:
    """The user's further modules that these import, however indirectly, by their names."""
    found: dict[str, Path] = {}
    waiting = [(part.rpartition(".")[0], file) for part, file in modules.items() if is_own(file)]
    while waiting:
        name, file = waiting.pop()
        for other in _imported_by(name, file):
            if other not in found and (path := _file_of(other, _root_of(name, file))):
                found[other] = path
                waiting.append((other, path))
    known = {file.resolve() for file in modules.values()}
    return {name: path for name, path in found.items() if path.resolve() not in known}


def is_own(file: Path) -> bool:
    """Whether it is no part of Python, of an installed library or of this package."""
    file = file.resolve()
    return "site-packages" not in file.parts and not any(map(file.is_relative_to, _INSTALLED))


def _imported_by(name: str, file: Path) -> Iterator[str]:
    """The names of the modules that a module imports, and of their parent packages.

    Its source shows the imports inside functions too. Its loaded globals show those that were
    imported by a computed name.
    """
    names = [name]
    package = name if file.stem == "__init__" else name.rpartition(".")[0]
    with suppress(SyntaxError, ValueError):  # A compiled extension has no source.
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                start = package.rsplit(".", node.level - 1)[0] if node.level else ""
                base = ".".join(filter(None, [start, node.module]))
                names += [f"{base}.{alias.name}" for alias in node.names]
    loaded_globals = vars(sys.modules[name]) if name in sys.modules else {}
    for value in loaded_globals.values():
        if inspect.ismodule(value):
            names.append(value.__name__)
        elif inspect.isclass(value) or inspect.isfunction(value):
            names.append(value.__module__ or "")
    for dotted in names:  # Each package on the way is run as well.
        steps = dotted.split(".")
        yield from (".".join(steps[:depth]) for depth in range(1, len(steps) + 1))


def _root_of(name: str, file: Path) -> Path:
    """The folder from which the module in ``file`` is imported as ``name``."""
    depth = name.count(".")
    if file.stem == "__init__":
        depth += 1
    return file.parents[depth]


def _file_of(name: str, root: Path) -> Path | None:
    """The file of a user's module, or None for any other. It does not import the module."""
    if loaded := getattr(sys.modules.get(name), "__file__", None):
        return Path(loaded) if is_own(Path(loaded)) else None
    for folder in (root, *map(Path, sys.path)):
        stem = folder.joinpath(*name.split("."))
        for path in (Path(f"{stem}.py"), stem / "__init__.py"):
            if name and path.is_file():
                return path if is_own(path) else None
    return None
