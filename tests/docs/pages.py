"""Following a page of the manual from top to bottom, as its reader would."""

import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from tests.helpers import REPOSITORY

DOCS = REPOSITORY / "docs"
# The line before a block, its language and its code.
BLOCK = re.compile(r"([^\n]*)\n+```(python|yaml|sh)\n(.*?)```", re.DOTALL)
FILE_NAME = re.compile(r"`([\w-]+\.(?:py|yaml))`:$")
FEW_SAMPLES = ["--data.val_samples=8", "--data.test_samples=8"]
BRIEF = ["--trainer.max_steps=2", *FEW_SAMPLES]
TAKE_FLAGS = ("fit", "test", "predict", "study")


def blocks(page, language):
    found = BLOCK.findall((DOCS / page).read_text())
    return [code for _, kind, code in found if kind == language]


def commands(code):
    lines = code.replace("\\\n", "").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def assert_parses(pagnn, *words):
    with pytest.raises(SystemExit) as ending:
        pagnn(*words, "--print_config")
    assert ending.value.code == 0


@dataclass
class Followed:
    names: dict = field(default_factory=dict)  # Those that the Python blocks have defined.
    outcomes: list = field(default_factory=list)  # Those of the commands.


def follow(page, pagnn, flags=BRIEF):
    """Save or run each block. The flags shorten the commands that train and test.

    A block is saved if the sentence before it ends in a file's name. One that follows an HTML
    comment is left to the test that the comment names.
    """
    followed = Followed()
    for before, language, code in BLOCK.findall((DOCS / page).read_text()):
        if name := FILE_NAME.search(before):
            shipped = DOCS / "examples" / name[1]
            assert not shipped.exists() or shipped.read_text() == code
            Path(name[1]).write_text(code)
        elif before.startswith("<!--"):
            continue
        elif language == "python":
            exec(code, followed.names)
        else:
            assert language == "sh", f"{page} does not say where to save this:\n{code}"
            for program, *words in commands(code):
                assert program in ("pagnn", "pip")  # The tests' environment has every extra.
                if "--print_config" in words:
                    assert_parses(pagnn, *words)
                elif program == "pagnn":
                    added = flags if words[0] in TAKE_FLAGS else []
                    followed.outcomes.append(pagnn(*words, *added))
    return followed
