"""Studies in the real MLflow UI, whichever way a user arrives."""

import os
import re
import shutil
from pathlib import Path

import pytest

from tests.cluster.tools import free_port, is_listening, serve_mlflow, wait_for
from tests.helpers import REPOSITORY, runs
from tests.studies.tools import csv_rows, curves_in_csv, curves_in_mlflow, nested, write_study

pytestmark = pytest.mark.browser

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
OFFLINE += ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
# Each study's swept parameter and metric, and the scales of its chart's two axes.
STUDIES = {
    "precoding-samples": ("train_samples", "test/sum_rate", ["log", "linear"]),
    "precoding-new-users": ("users", "test/sum_rate", ["linear", "linear"]),
    "precoding-new-antennas": ("antennas", "test/sum_rate", ["log", "linear"]),
    "estimation-snr": ("uplink_snr_db", "test/mse", ["linear", "log"]),
}
CHART = "document.querySelector('.js-plotly-plot')"
TRACES = f"({CHART}?.data ?? []).filter(trace => trace.x.length > 1)"
SCREENSHOTS = Path(os.environ.get("PAGNN_SCREENSHOTS", "."))


@pytest.fixture
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "The browser tests need chromium on the path."
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield browser
        browser.close()


def new_user(browser):
    """A page in a profile that has never seen MLflow, with the assistant's panel closed."""
    context = browser.new_context(viewport={"width": 1500, "height": 950})
    context.set_default_timeout(90_000)
    context.add_init_script(
        "localStorage.setItem('mlflow.assistant.fab.autoOpenedOnFirstLoad_v1', 'true')"
    )
    return context.new_page()


def publish(pagnn, name):
    """Load a published study into the store, and return its links."""
    Path("results").mkdir(exist_ok=True)
    shutil.copy(REPOSITORY / f"docs/results/studies/{name}.csv", "results")
    return dict(re.findall(r"(\w+) +(http\S+#\S+)", pagnn("study", name, "--results=results").out))


def serve_ui(start):
    server = start("pagnn", "ui", f"--port={(port := free_port())}")
    wait_for(lambda: is_listening(port))
    return server, f"http://127.0.0.1:{port}"


def assert_drawn(page, expected, count):
    """The page's one chart has so many curves, each with its CSV's values and its own colour."""
    page.wait_for_function(f"new Set({TRACES}.map(trace => trace.name)).size == {count}")
    assert page.locator(".js-plotly-plot").count() == 1
    traces = page.evaluate(f"{CHART}.data.map(t => [t.name, t.x, t.y, t.marker.color])")
    for label, x, y, _ in traces:
        assert dict(zip(x, y, strict=True)) == expected[label]
    assert len({colour[:7] for *_, colour in traces}) == count
    assert "pagnn" in {label for label, *_ in traces}


def assert_whole_chart(page, expected, scales):
    assert_drawn(page, expected, len(expected))
    assert page.evaluate(f"[{CHART}.layout.xaxis.type, {CHART}.layout.yaxis.type]") == scales


def assert_whole_after_one_click(page, expected, scales):
    with page.expect_popup() as opened:
        page.get_by_role("link", name="Chart", exact=True).first.click()
    assert_whole_chart(opened.value, expected, scales)
    opened.value.close()


def go_through_each_door(page, address, name, link):
    swept, metric, scales = STUDIES[name]
    expected = curves_in_csv(f"results/{name}.csv", swept, metric)
    at_first = min(10, len(expected))

    page.goto(link)
    assert_whole_chart(page, expected, scales)
    assert page.get_by_role("link", name="Judges").count() == 0  # That is the GenAI sidebar.
    page.screenshot(path=SCREENSHOTS / f"{name}-link.png")

    page.reload()
    assert_drawn(page, expected, at_first)
    page.screenshot(path=SCREENSHOTS / f"{name}-reload.png")

    page.get_by_role("link", name="pagnn", exact=True).first.click()
    page.get_by_role("tab", name="Artifacts").wait_for()
    page.go_back()
    assert_drawn(page, expected, at_first)
    assert_whole_after_one_click(page, expected, scales)

    page.goto(address)
    page.get_by_role("link", name=name, exact=True).first.click()
    assert_whole_after_one_click(page, expected, scales)
    page.get_by_text("Model training").click()
    chart_tab = page.locator("label", has=page.locator("input[value=CHART]"))
    chart_tab.click()
    assert_drawn(page, expected, at_first)
    page.screenshot(path=SCREENSHOTS / f"{name}-home.png")

    page.get_by_role("button", name="Views").click()
    page.get_by_text(f"Chart of {name}").click()
    page.get_by_text("You're viewing a shared view").wait_for()
    chart_tab.click()  # A saved view does not hold the tab.
    assert_whole_chart(page, expected, scales)


@pytest.mark.parametrize("server", ["pagnn ui", "mlflow server"])
def test_each_door_shows_the_published_values(pagnn, start, browser, monkeypatch, server):
    if server == "pagnn ui":
        _, address = serve_ui(start)
    else:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", address := serve_mlflow(start))
    for name in STUDIES:
        link, page = publish(pagnn, name)["Chart"], new_user(browser)
        go_through_each_door(page, address, name, link)
        page.context.close()


def test_the_legend_the_runs_the_tables_and_the_bars(pagnn, start, browser):
    serve_ui(start)
    links, page = publish(pagnn, "precoding-new-users"), new_user(browser)
    rows = csv_rows("results/precoding-new-users.csv")
    methods = {row["method"] for row in rows}

    page.goto(links["Chart"])
    for method in methods:
        entry = page.get_by_text(f"{method} (sum_rate)", exact=True)
        entry.wait_for()
        legend = entry.locator("xpath=../..")
        assert legend.evaluate("legend => legend.scrollHeight < legend.clientHeight + 8")

    page.goto("about:blank")
    page.goto(links["Runs"])
    best = max(rows, key=lambda row: float(row["test/sum_rate"]))
    page.get_by_role("link", name=f"{best['method']} users={best['users']}").first.wait_for()
    page.get_by_role("gridcell", name=best["test/sum_rate"][:5]).first.wait_for()

    page.goto("about:blank")
    page.goto(links["Tables"])
    table = page.frame_locator("iframe").locator("table").first
    table.wait_for()
    assert all(method in table.inner_text() for method in methods)
    assert table.evaluate("table => table.getBoundingClientRect().right <= innerWidth")
    page.get_by_role("tab", name="Overview").click()
    expected = curves_in_csv("results/precoding-new-users.csv")
    assert_whole_after_one_click(page, expected, ["linear", "linear"])

    page.goto("about:blank")
    page.goto(publish(pagnn, "precoding-methods")["Chart"])
    methods = {row["method"] for row in csv_rows("results/precoding-methods.csv")}
    page.wait_for_function(f"{CHART}?.data?.[0]?.x.length == {len(methods)}")
    page.reload()
    page.wait_for_function(f"{CHART}?.data?.[0]?.x.length == 10")
    client = runs()[0]
    drawn = {client.get_run(run).info.run_name for run in page.evaluate(f"{CHART}.data[0].y")}
    assert "pagnn" in drawn


def test_a_run_that_is_deleted_in_the_ui_leaves_the_chart_at_once(pagnn, commands, start):
    pagnn("study", write_study())
    server, _ = serve_ui(start)
    runs()[0].delete_run(nested()[1][0].info.run_id)
    wait_for(lambda: "withdrawn" in nested()[0].data.tags["mlflow.note.content"], interval_s=0.5)
    wait_for(lambda: len(runs()[1]) == 3, interval_s=0.5)  # The parent, a run and the new curve.
    assert list(curves_in_mlflow()["wiener"]) == [3]
    server.terminate()
    assert server.wait(30) == 0
