"""Config files: finding the shipped ones by name, and reading any as its author meant it."""

import difflib
import re
from pathlib import Path
from typing import Any

import yaml

from pagnn_lightning.errors import InputError

_PACKAGE = Path(__file__).parent
# A wheel carries the configs inside the package; a checkout has them beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_RUN_FOLDERS = ("estimation", "hardware", "precoding")
# Shipped configs are tuned anew between releases, and these decide what stored weights mean.
_TUNED_ARGUMENTS = ("directions", "gain", "batch_norm")
_SECTIONS = ("model", "data", "trainer", "run", "init_args")
EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d{1,3}$")


def shipped(folder: str) -> dict[str, Path]:
    """The YAML files of one shipped folder, such as ``studies``, by their names."""
    return dict(sorted((path.stem, path) for path in (SHIPPED / folder).glob("*.yaml")))


def shipped_configs() -> dict[str, Path]:
    """Each shipped config of a run by its name, such as ``precoding/pagnn``."""
    configs: dict[str, Path] = {}
    for folder in _RUN_FOLDERS:
        configs |= {f"{folder}/{name}": path for name, path in shipped(folder).items()}
    return configs


def shipped_studies() -> dict[str, Path]:
    """Each shipped study by its name, such as ``precoding-users``."""
    return shipped("studies")


def is_shipped(name: str) -> bool:
    """Whether a config is one of the package's, by its name or by its path."""
    path = find_file(name, shipped_configs(), "config", "pagnn configs")
    return path.resolve().is_relative_to(SHIPPED.resolve())


def read_config(name: str) -> dict[str, Any]:
    """Read a YAML file, or else the shipped config of that name."""
    path = find_file(name, shipped_configs(), "config", "pagnn configs")
    try:
        config = yaml.load(path.read_bytes(), _Loader)
    except OSError as error:
        raise InputError(f"The config {path} can't be read: {error.strerror}.") from error
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"The config {path} is not plain text in UTF-8, or in UTF-16 with a byte-order mark; "
            "save it as UTF-8."
        ) from error
    except yaml.MarkedYAMLError as error:
        place = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"The config {path} is not valid YAML{place}: {error.problem}.") from error
    if not isinstance(config, dict):
        raise InputError(f"The config {path} holds no settings, such as `model:` and `data:`.")
    if "link" in config and isinstance(config.get("data"), dict):
        _apply_link(config.pop("link"), config["data"])
    return config


def link_settings(link: object, kind: str) -> dict[str, Any]:
    """The arguments that a file in ``configs/links`` gives the data class named ``kind``."""
    links = shipped("links")
    if not isinstance(link, str) or link not in links:
        raise InputError(f"link must be one of {', '.join(links)}, but is {link}.")
    settings = read_config(str(links[link]))
    classes = [name for name in settings if name != "both"]
    if kind not in classes:
        raise InputError(f"With a link, give data's class_path: {' or '.join(classes)}.")
    return settings.get("both", {}) | settings[kind]


def _apply_link(link: object, data: dict[str, Any]) -> None:
    """Give the data the settings of a shipped link, wherever it has none of its own."""
    class_name = str(data.get("class_path")).rpartition(".")[2]
    settings = link_settings(link, class_name)
    own = data.get("init_args", {})
    if not isinstance(own, dict):
        raise InputError("The data's init_args must be settings, such as `users: 4`.")
    data["init_args"] = settings | own


def drop_tuning(config: dict[str, Any]) -> None:
    """Remove a shipped config's ``_TUNED_ARGUMENTS`` in place, so that a checkpoint's hold."""
    policy = config.get("model", {}).get("init_args", {}).get("policy", {})
    for name in _TUNED_ARGUMENTS:
        policy.get("init_args", {}).pop(name, None)


def number_in(text: str) -> int | float:
    """The value of a number in exponent form. A whole one is an int, so that it can be a count."""
    value = float(text)
    return int(value) if value.is_integer() else value


def find_file(name: str, shipped: dict[str, Path], kind: str, listed_by: str) -> Path:
    """The file at that path, or else the shipped one of that name."""
    path = Path(name).expanduser()
    if path.exists() and not path.is_dir():
        return path
    short = name.removesuffix(".yaml").removeprefix("configs/")
    if short in shipped:
        return shipped[short]
    close = [known for known in shipped if known.endswith(f"/{short}")]
    if not close:
        close = difflib.get_close_matches(short, shipped, n=1)
    hint = f" Did you mean {' or '.join(close)}?" if close else ""
    raise InputError(
        f"{name} is neither a file nor a shipped {kind} (`{listed_by}` lists them).{hint}"
    )


class _Loader(yaml.SafeLoader):
    """YAML as people mean it: ``1e-2`` is a number, a date is text, and no key may repeat."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = []
        for key, _ in node.value:
            if key.value in seen:
                problem = f"{key.value} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.append(key.value)
        mapping = super().construct_mapping(node, deep)
        # A section with nothing under it sets nothing. As null it would erase the defaults.
        for section in _SECTIONS:
            if section in mapping and mapping[section] is None:
                del mapping[section]
        return mapping

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is yaml.ScalarNode:
            is_unquoted, _ = implicit
            if is_unquoted and EXPONENT.match(value):
                return "!number"
        return super().resolve(kind, value, implicit)


_Loader.add_constructor("!number", lambda _, node: number_in(node.value))
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
