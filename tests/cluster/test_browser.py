"""A study in the real MLflow UI."""

import re
import shutil
import socket
from pathlib import Path

import pytest

from pagnn_lightning.studies.styles import style
from tests.cluster.tools import free_port, wait_for
from tests.helpers import REPOSITORY
from tests.studies.tools import csv_rows

pytestmark = pytest.mark.browser

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
OFFLINE += ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
CHART = "document.querySelector('.js-plotly-plot')"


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


def printed_links(start, name):
    """Serve a published study, and return the links that `pagnn ui` prints."""
    Path("results").mkdir()
    shutil.copy(REPOSITORY / f"docs/results/studies/{name}.csv", "results")
    study = start("pagnn", "study", name, "--results=results")
    assert study.wait(300) == 0
    server = start("pagnn", "ui", f"--port={(port := free_port())}")
    wait_for(lambda: "Tables" in server.log.read_text() and is_listening(port))
    printed = [re.findall(r"(\w+) +(http\S+#\S+)", p.log.read_text()) for p in (study, server)]
    assert [(kind, link.replace(":5000/", f":{port}/")) for kind, link in printed[0]] == printed[1]
    return dict(printed[1])


@pytest.mark.parametrize(
    ("name", "swept", "scale"),
    [("precoding-samples", "train_samples", "log"), ("precoding-new-users", "users", "linear")],
)
def test_the_printed_links_show_the_study_with_no_click(start, page, name, swept, scale):
    links, rows = printed_links(start, name), csv_rows(f"results/{name}.csv")
    expected = {}
    for row in rows:
        expected.setdefault(row["method"], {})[int(row[swept])] = float(row["test/sum_rate"])
    page.goto(links["Chart"])
    drawn = f"new Set({CHART}?.data?.filter(t => t.x.length > 1).map(t => t.name)).size"
    page.wait_for_function(f"{drawn} == {len(expected)}")
    assert page.locator(".js-plotly-plot").count() == 1
    assert page.evaluate(f"{CHART}.layout.xaxis.type") == scale
    traces = page.evaluate(f"{CHART}.data.map(t => [t.name, t.x, t.y, t.marker.color])")
    for label, x, y, colour in traces:
        assert dict(zip(x, y, strict=True)) == pytest.approx(expected[label])
        assert colour.startswith(style(label.partition(",")[0])["color"])
    page.screenshot(path="chart.png")

    page.goto("about:blank")
    page.goto(links["Runs"])
    best = max(rows, key=lambda row: float(row["test/sum_rate"]))
    run = page.get_by_role("link", name=f"{best['method']} {swept}={best[swept]}").first
    run.wait_for()
    page.get_by_role("gridcell", name=best["test/sum_rate"][:5]).first.wait_for()
    page.screenshot(path="runs.png")

    page.goto("about:blank")
    page.goto(links["Tables"])
    table = page.frame_locator("iframe").locator("table").first
    table.wait_for()
    page.screenshot(path="tables.png")
    assert all(label in table.inner_text() for label in expected)
    assert table.evaluate("table => table.getBoundingClientRect().right <= innerWidth")
