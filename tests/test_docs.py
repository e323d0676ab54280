"""What the docs show is what the project does."""

import csv
import math
import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient

import pagnn_lightning
from benchmarks.learning_rates import Trial, searched_configs, winner
from pagnn_lightning.config_files import read_config, shipped_configs
from pagnn_lightning.tasks import PrecodingTask
from tests.helpers import REPOSITORY, draw, quiet_trainer, runs

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]
NOTEBOOK = REPOSITORY / "docs/tour.ipynb"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
def test_the_page_on_your_own_network(pagnn):
    page = "docs/own-network.md"
    for name, language in (("my_network.py", "python"), ("my_network.yaml", "yaml")):
        example = shutil.copy(REPOSITORY / "docs/examples" / name, name)
        assert blocks(page, language)[0] == Path(example).read_text()
    fit, test = (shlex.split(line)[1:] for line in blocks(page, "sh")[0].splitlines())
    pagnn(*fit)
    untrusting = [word for word in test if word != "--trust_checkpoint"]
    pagnn(*untrusting, check=False).assert_refused("my_network.AngleGate", "--trust_checkpoint")
    pagnn(*test)
    (run,) = runs()[1]
    assert (run.data.params["method"], run.data.params["policy.antennas"]) == ("AngleGate", "16")
    assert run.data.metrics["test/mse"] < 0.08  # LMMSE has 0.089.
    batch = draw("estimation", int(run.data.params["test_samples"]), antennas=16)
    options = {"model": "mlruns/mine/best.ckpt", "trust": True, "channel_power": 1}
    estimate = pagnn_lightning.estimate(batch.observation.srs, 0.1, **options)
    error = pagnn_lightning.radio.squared_error(batch.truth.channel, estimate).mean()
    assert error == pytest.approx(run.data.metrics["test/mse"], rel=1e-3)


def study_of_the_examples(pagnn, name, *flags):
    """The page shows both files whole. It gives each method's first score."""
    page, lines = "docs/own-problem.md", 0
    for suffix, language in (("py", "python"), ("yaml", "yaml")):
        text = Path(shutil.copy(REPOSITORY / f"docs/examples/{name}.{suffix}", ".")).read_text()
        assert text in blocks(page, language)
        Path(f"{name}.{suffix}").write_text(text.replace("[10, 20]", "[10]"))  # Half the time.
        lines += len([line for line in text.splitlines() if line])
    assert lines < 40
    assert f"pagnn study {name}.yaml --results results\n" in blocks(page, "sh")
    pagnn("study", f"{name}.yaml", "--results=results", *flags)
    (table,) = Path("results").glob("*.csv")
    assert table.with_suffix(".pdf").exists()
    rows = list(csv.DictReader(table.read_text().splitlines()))
    metric = next(key for key in rows[0] if key.startswith("test/"))
    return {row["method"]: float(row[metric]) for row in reversed(rows)}


@pytest.mark.exhaustive
def test_the_page_on_your_own_objective(pagnn):
    brief = ["--trainer.max_steps=40", "--data.val_samples=20", "--data.test_samples=40"]
    scores = study_of_the_examples(pagnn, "energy", *brief)
    assert scores["wmmse-perfect"] > scores["adaptive"] > scores["wiener"]
    assert min(scores["wiener"], scores["pagnn-complex"]) > 1.3 * scores["wiener at full power"]


@pytest.mark.slow
def test_the_page_on_your_own_embedding(pagnn):
    brief = ["--trainer.max_steps=40", "--data.val_samples=20", "--data.test_samples=100"]
    scores = study_of_the_examples(pagnn, "near_field", *brief, "--data.batch_size=4")
    assert scores["complex near"] < 0.1  # That of the SRS itself.
    assert scores["spatial near"] != scores["pagnn-spatial"]


def test_the_example_of_your_own_head_learns():
    example = (REPOSITORY / "docs/examples/my_head.py").read_text()
    assert example in blocks("docs/own-network.md", "python")
    assert len(example.splitlines()) < 20
    exec(example, names := {})
    data = pagnn_lightning.data.PrecodingData(antennas=8, users=4, test_samples=200, val_samples=8)
    torch.manual_seed(0)
    task = PrecodingTask(names["RZFHead"]())
    quiet_trainer(max_steps=200).fit(task, data)
    (scores,) = quiet_trainer().test(task, data, verbose=False)
    assert scores["test/sum_rate"] > 1.1 * scores["test/baseline_sum_rate"]  # RZF on the last SRS.


def test_the_example_of_your_own_metric():
    (example,) = (code for code in blocks("docs/own-network.md", "python") if "WithPeak" in code)
    exec(example, names := {})
    task = names["WithPeakPower"](pagnn_lightning.policies.WienerPrecoder())
    data = pagnn_lightning.data.PrecodingData(antennas=4, users=2, test_samples=9)
    (scores,) = quiet_trainer().test(task, data, verbose=False)
    assert 1 / 4 < scores["test/peak_power"] < 1


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/wideband.md"])
def test_python_examples_run(page, project, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "")  # MLFlowLogger sets it, and this undoes that.
    shutil.copy("mlruns/mlflow.db", "mlflow.db")
    (first, *others), names = blocks(page, "python"), {}
    exec("\n".join([first, *others]), names)
    srs, channel, precoder = (torch.as_tensor(names[n]) for n in ("srs", "channel", "precoder"))
    removed = (srs - channel)[srs != 0].abs().square().mean()
    assert 0.02 < removed < 0.06  # Most of the noise, whose power is 0.05, and no channel.
    gains = torch.einsum("snk...,snj...->s...kj", channel[:, :, :, -1].conj(), precoder).abs()
    if page == "docs/python.md":  # Its precoder is in the other convention.
        gains = (channel[..., -1].mT @ precoder).abs()
    assert gains.diagonal(dim1=-2, dim2=-1).mean() > 2 * gains.mean()


@pytest.mark.filterwarnings("error::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize(("page", "beams"), [("prediction", 4), ("tracker", 4), ("cell", 6)])
def test_a_page_on_real_links_gives_beams_of_power_1_and_no_warning(page, beams, project):
    exec(blocks(f"docs/{page}.md", "python")[0], names := {})
    assert names["precoder"].shape[-3:] == (16, beams, 48)
    powers = names["precoder"].abs().square().sum((-3, -2))
    torch.testing.assert_close(powers, torch.ones_like(powers), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_the_example_of_your_own_sounding(project):
    exec(blocks("docs/fewer-pilots.md", "python")[0], names := {})
    (scores,) = names["scores"]
    assert scores["test/baseline_mse"] == pytest.approx(3 / 4 + 0.1 / 4, rel=0.15)  # That of LS.


def test_the_page_on_impairments(pagnn):
    (command,) = blocks("docs/impairments.md", "sh")
    pagnn(*shlex.split(command.replace("\\\n", ""))[1:])
    assert runs()[1][0].data.metrics["test/mse"] < 1


def test_the_page_on_lightnings_controls(pagnn):
    callback, script = blocks("docs/controls.md", "python")
    Path("notes.py").write_text(callback)
    (command,) = blocks("docs/controls.md", "sh")
    pagnn(*shlex.split(command.replace("\\\n", ""))[1:], "--trainer.enable_progress_bar=false")
    client, (run,) = runs()
    rates = client.get_metric_history(run.info.run_id, "lr-AdamW")
    assert [point.value for point in rates] == pytest.approx([3e-3, 3e-4])
    assert run.data.metrics["train/gradient_norm"] > 0
    assert run.data.metrics["val/sum_rate"] > 6  # Untrained, it has about 2.

    exec(script, names := {})
    logged = names["trainer"].callback_metrics
    assert float(logged["lr-AdamW"]) == pytest.approx(3e-3 * math.sin(math.pi / 200) ** 2)
    assert logged["train/gradient_norm"] > 0
    assert logged["val/sum_rate"] > 6


def anchors(page):
    """Those that GitHub gives the headings."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()]


@pytest.mark.slow
def test_the_notebook_runs_and_shows_what_it_says(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    checks = [
        "assert rates['Wiener prediction'] < rates['PA-GNN'] > rates['GNN-2D']",
        "assert error < 0.1 and rates['adaptive'] > 1.3 * rates['rzf']",
    ]
    notebook.cells += map(nbformat.v4.new_code_cell, checks)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4


@pytest.mark.slow
def test_the_page_on_deployment(pagnn):
    lines = [line for block in blocks("docs/deployment.md", "sh") for line in block.splitlines()]
    outcomes = [pagnn(*shlex.split(line)[1:]) for line in lines if line.startswith("pagnn")]
    assert "test/sum_rate" in outcomes[-1].out
    exec(blocks("docs/deployment.md", "python")[0], names := {})
    assert (names["precoder"] ** 2).sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("page", [*PAGES, NOTEBOOK], ids=lambda page: page.name)
def test_links_and_config_names_exist(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for name in re.findall(r"--config ((?:estimation|precoding|hardware)/[\w-]+)", text):
        assert name in shipped_configs()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_adding_an_extra_keeps_the_install_editable(page):
    """Without -e, pip installs a copy, and later edits to the checkout do nothing."""
    assert not re.search(r"pip install ['\"]?\.\[", page.read_text())


@pytest.mark.parametrize("config", searched_configs())
def test_a_config_holds_the_winner_of_its_search(config, monkeypatch):
    monkeypatch.setattr(Trial, "_measure", lambda trial: pytest.fail(f"{trial} is not published"))
    best, model = winner(Trial(config)), read_config(config)["model"]["init_args"]
    policy = model["policy"].get("init_args", {})
    assert model["learning_rate"] == best.learning_rate
    if "wideband" not in config:
        assert (policy.get("batch_norm"), policy.get("gain")) == (best.batch_norm, best.gain)


def test_the_example_study(pagnn):
    (typed,) = re.findall(
        r"`pagnn study (\S+\.yaml)`", (REPOSITORY / "docs/studies.md").read_text()
    )
    example = REPOSITORY / typed
    assert blocks("docs/studies.md", "yaml")[0] == example.read_text()
    assert "12 runs" in pagnn("study", example, "--dry_run").out


def test_the_study_from_python(project, commands, capsys):
    (example,) = blocks("docs/studies.md", "python")
    exec(example, {})
    assert "wmmse-outdated" in capsys.readouterr().out
    assert Path("users.pdf").read_bytes().startswith(b"%PDF")
