"""What a release has made public stays. Never regenerate a stored surface."""

import inspect
import json
import re
from pathlib import Path

import pytest

from pagnn_lightning.configurable import import_class
from tests import surface
from tests.helpers import REPOSITORY, SMALL, runs

RELEASES = ["v1", "acd6dbf"]  # The first is release eb364e9.
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


# These defaults became None, which means the same unless the checkpoint or the SRS says otherwise.
CORRECTED = {"v1": ["estimate: array", "precode: array", "precode: max_doppler_hz"], "acd6dbf": []}


def released(release, part):
    stored = json.loads((REPOSITORY / "tests/stored" / release / "surface.json").read_text())
    prefix = f"{part}: "
    return {key.removeprefix(prefix): v for key, v in stored.items() if key.startswith(prefix)}


def has_grown(before, now):
    """Whether a dataclass that is a default has only gained fields."""
    return re.fullmatch(r"[A-Z]\w+\(.+\)", before) and now.startswith(f"{before[:-1]}, ")


def breaks(before, now):
    """Each way in which a call that fitted the old parameters could fail or change its meaning."""
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(before):
        new_place, new_kind, new_default = current.pop(name, (None, None, None))
        if new_kind != kind or (kind == "POSITIONAL_OR_KEYWORD" and new_place != place):
            yield f"{name} is gone or has moved"
        elif default not in ("required", new_default) and not has_grown(default, new_default):
            yield f"{name} has another default"
    for name, (_, kind, default) in current.items():
        if default == "required" and kind not in VARIADIC:
            yield f"{name} is new and required"


def find(path):
    try:
        return import_class(path)
    except ImportError:
        owner, _, member = path.rpartition(".")
        return getattr(find(owner), member)


def accepted(found):
    """Its parameters. A constructor's `**kwargs` go on to its base's, which are keyword-only."""
    if not inspect.isclass(found):
        return surface.parameters(found)
    own = surface.parameters(found.__init__)
    if own and own[-1][1] == "VAR_KEYWORD":
        return own + [each for each in accepted(found.__base__) if each[1] == "KEYWORD_ONLY"]
    return own


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_can_be_called_as_before(release):
    problems = []
    for path, before in released(release, "names").items():
        found = find(path)
        if before is not None:
            problems += [f"{path}: {problem}" for problem in breaks(before, accepted(found))]
    assert problems == [
        f"pagnn_lightning.{name} has another default" for name in CORRECTED[release]
    ]


@pytest.mark.parametrize(
    "changed",
    [
        lambda b=1, a=0: None,
        lambda a, b=2: None,
        lambda a, *, b=1: None,
        lambda a, c=1: None,
        lambda a, b=1, *, c: None,
    ],
)
def test_a_break_is_noticed(changed):
    before = surface.parameters(lambda a, b=1: None)
    assert list(breaks(before, surface.parameters(changed)))
    assert not list(breaks(before, surface.parameters(lambda a=0, b=1, c=2: None)))


@pytest.mark.parametrize("release", RELEASES)
def test_released_flags_keys_and_configs_remain(release):
    now = surface.words()
    lost = {kind: set(words) - set(now[kind]) for kind, words in released(release, "words").items()}
    assert not {kind: words for kind, words in lost.items() if words}


@pytest.mark.parametrize(
    "path",
    [
        "policies.base.Truth",
        "data.setting.Setting",
        "data.setting.Split",
        "radio.draws.Draws",
    ],
)
def test_a_custom_source_finds_its_types_where_they_were(path):
    name = path.rpartition(".")[2]
    assert find(f"pagnn_lightning.{path}") is find(f"pagnn_lightning.data.{name}")


@pytest.mark.parametrize("policy", ["bounds.PerfectRZFBound", "classical.WMMSEPrecoder"])
def test_a_config_may_name_a_policy_by_its_released_module(pagnn, policy):
    config = {
        "model": {"init_args": {"policy": {"class_path": f"pagnn_lightning.policies.{policy}"}}}
    }
    Path("mine.yaml").write_text(json.dumps(config))
    pagnn("test", "--config=precoding/wiener", "--config=mine.yaml", *SMALL)
    assert runs()[1][0].data.params["method"] in ("rzf-perfect", "wmmse")
