"""The public surface, as plain data. Run this file to print that of the package in use."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re

import yaml

from pagnn_lightning.cli.main import COMMANDS, main
from pagnn_lightning.studies.definition import Method, Study

PACKAGES = ["", ".radio", ".solvers", ".policies", ".data", ".tasks"]


def parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]


def members(name, kind):
    """Its constructor, and the public methods and attributes that this package gives it."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("pagnn_lightning")]
    if any("__init__" in vars(base) for base in own):
        yield name, parameters(kind.__init__)
    for member in sorted({key for base in own for key in vars(base) if key[0] != "_"}):
        value = inspect.getattr_static(kind, member)
        yield f"{name}.{member}", parameters(value) if inspect.isfunction(value) else None


def names():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f"pagnn_lightning{package}")
        for name in getattr(module, "__all__", []):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                found.update(members(path, value))
    return found


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(arguments)
    return text.getvalue()


def keys(config, prefix=""):
    for key, value in config.items():
        yield prefix + key
        yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else ()


def words():
    """What users type: flags, config keys, and the names of shipped configs and studies."""
    found = {}
    for command in COMMANDS:
        options = re.findall(r"^  (-\S.*?)(?:  |$)", printed(command, "--help"), re.MULTILINE)
        found[f"pagnn {command}"] = re.findall(r"(?<![\w-])--?[a-z][\w.+-]*", " ".join(options))
    for task in ("estimation", "precoding"):
        config = yaml.safe_load(printed("fit", f"--config={task}/pagnn", "--print_config"))
        found[f"{task} config"] = list(keys(config))
    for kind in (Study, Method):
        found[f"{kind.__name__} keys"] = [field.name for field in dataclasses.fields(kind)]
    for command in ("configs", "study"):
        found[f"shipped {command}"] = [line.split()[0] for line in printed(command).splitlines()]
    return found


if __name__ == "__main__":
    parts = {"names": names(), "words": words()}
    lines = (
        f"{json.dumps(f'{part}: {k}')}: {json.dumps(v)}"
        for part in parts
        for k, v in parts[part].items()
    )
    print("{", ",\n".join(lines), "}", sep="\n")
