"""The pages as they are read in the repository. `make docs` checks the site."""

import re

import pytest

from benchmarks import configs
from benchmarks.learning_rates import Trial, searched_configs, winner
from pagnn_lightning.config_files import read_config, shipped_configs
from tests.docs.pages import DOCS, blocks
from tests.helpers import REPOSITORY

PARTS = ("tutorials", "guides", "reference", "results")
MANUAL = sorted(
    page for part in PARTS for page in (DOCS / part).iterdir() if page.suffix in (".md", ".ipynb")
)
PAGES = [REPOSITORY / "README.md", REPOSITORY / "CHANGELOG.md", DOCS / "README.md", *MANUAL]


def anchors(page):
    """Those that GitHub gives the headings."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_first_page_lists_all_others():
    contents = (DOCS / "README.md").read_text()
    assert not [page for page in MANUAL if f"({page.relative_to(DOCS)})" not in contents]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(REPOSITORY)))
def test_links_and_config_names_exist(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for name in re.findall(r"--config ((?:estimation|precoding|hardware)/[\w-]+)", text):
        assert name in shipped_configs()


def test_adding_an_extra_keeps_the_install_editable():
    """Without -e, pip installs a copy, and later edits to the checkout do nothing."""
    assert not [page for page in PAGES if re.search(r"pip install ['\"]?\.\[", page.read_text())]


def test_each_page_with_examples_is_followed_by_a_test():
    tests = "".join(path.read_text() for path in (REPOSITORY / "tests").rglob("test_*.py"))
    for page in MANUAL:
        name = str(page.relative_to(DOCS))
        has_examples = blocks(name, "python") or blocks(name, "sh") or name.startswith("guides")
        if has_examples and page.name != "development.md":
            assert f'"{name}"' in tests


def test_the_table_of_configs_is_current():
    assert configs.PAGE.read_text() == configs.page(), "Run python -m benchmarks.configs"


@pytest.mark.parametrize("config", searched_configs())
def test_a_config_holds_the_winner_of_its_search(config, monkeypatch):
    monkeypatch.setattr(Trial, "_measure", lambda trial: pytest.fail(f"{trial} is not published"))
    best, model = winner(Trial(config)), read_config(config)["model"]["init_args"]
    policy = model["policy"].get("init_args", {})
    assert model["learning_rate"] == best.learning_rate
    if "wideband" not in config:
        assert (policy.get("batch_norm"), policy.get("gain")) == (best.batch_norm, best.gain)
