"""A study in the real MLflow UI."""

import re
import shutil
import socket

import pytest

from tests.cluster.tools import free_port, wait_for
from tests.studies.tools import nested, write_study

pytestmark = pytest.mark.browser

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
OFFLINE += ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on the path")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE)
        page = browser.new_page(viewport={"width": 1500, "height": 950})
        page.set_default_timeout(90_000)
        yield page
        browser.close()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_open_a_study_compare_its_runs_and_see_its_figure(start, page):
    study = write_study(methods=["pagnn", "wiener"])
    assert start("pagnn", "study", study).wait(300) == 0
    _, children = nested()
    port = free_port()
    start("pagnn", "ui", f"--port={port}")
    wait_for(lambda: is_listening(port))

    page.goto(f"http://127.0.0.1:{port}/#/experiments")
    page.get_by_role("button", name="Model training").click()
    page.get_by_role("link", name="mine", exact=True).click()
    page.get_by_role("button", name="Close", exact=True).click()  # MLflow's assistant.
    parent = page.get_by_role("grid").get_by_role("link", name="mine", exact=True)
    name = page.get_by_role("link", name="mine", exact=True)
    page.get_by_role("gridcell").filter(has=name).get_by_role("button").click()
    page.get_by_role("link", name="wiener users=3").wait_for()
    page.get_by_role("checkbox", name="Select all runs").click()
    page.get_by_role("button", name="Compare", exact=True).click()

    def compared(name):
        heading = page.get_by_role("rowheader", name=name, exact=True)
        row = page.get_by_role("row").filter(has=heading)
        row.wait_for()
        return sorted(filter(None, map(str.strip, row.get_by_role("cell").all_inner_texts())))

    assert compared("users") == ["2", "2", "3", "3"]
    assert compared("curve") == ["pagnn", "pagnn", "wiener", "wiener"]
    # The metrics are two grids with no rows: the names, and the values with the parent's first.
    names, values = (grid.inner_text().split() for grid in page.get_by_role("grid").all())
    assert names[0] == "test/sum_rate"
    rates = sorted(run.data.metrics["test/sum_rate"] for run in children)
    assert sorted(map(float, values[1:5])) == pytest.approx(rates, abs=1e-3)

    page.go_back()
    parent.click()
    score = re.compile(r"^\s*[\d.]+ ± [\d.]+$")
    page.get_by_role("cell", name=score).first.wait_for()  # The description's table.
    page.get_by_role("tab", name="Model metrics").click()
    page.get_by_role("heading", name="wiener").first.wait_for()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("mine.png").click()
    page.wait_for_function("[...document.images].some(image => image.naturalWidth == 1040)")
