"""A config gives the same run however it was saved."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from pagnn_lightning.config_files import read_config
from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.settings.parser import PagnnCLI
from tests.helpers import TINY, assert_same_weights, runs

CLEAN = """\
# Café
model:
  init_args:
    learning_rate: 0.02
data:
  init_args:
    train_samples: 100000
    uplink_snr_db: -10.0
    carrier_hz: 2800000000.0
"""
EXPONENTS = (
    CLEAN.replace("0.02", "2e-2")
    .replace("2800000000.0", "2.8E9")
    .replace("100000", "1e5")
    .replace("-10.0", "-1e+1")
)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [CLEAN, EXPONENTS], ids=["decimals", "exponents"])
def test_every_spelling_reads_the_same(tmp_path, text, encoding, newline):
    path = tmp_path / "my 50% café.yaml"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    data = {"train_samples": 100_000, "uplink_snr_db": -10, "carrier_hz": 2.8e9}
    expected = {"model": {"init_args": {"learning_rate": 0.02}}, "data": {"init_args": data}}
    assert read_config(str(path)) == expected


def test_files_and_flags_in_any_spelling_give_the_same_run(pagnn):
    Path("clean.yaml").write_text(CLEAN, "utf-8")
    Path("win 100%.yaml").write_bytes(EXPONENTS.replace("\n", "\r\n").encode("utf-16"))
    flags = ["--model.learning_rate", "2e-2", "--data.train_samples=1e5"]
    flags += ["--data.uplink_snr_db", "-1e1", "--data.carrier_hz", "2.8e9"]
    spellings = {"a": ["--config=clean.yaml"], "b": ["--config", "win 100%.yaml"], "c": flags}
    for folder, arguments in spellings.items():
        pagnn("fit", "--config=precoding/pagnn", *TINY, *arguments, "--run.dir", folder)
        assert_same_weights("a/last.ckpt", f"{folder}/last.ckpt")
    first, *others = (run.data.params for run in runs()[1])
    assert others == [first, first]


@pytest.mark.parametrize(
    "flags",
    [
        ["--model.policy.lag_window", "null"],
        ["--model.policy.lag_window=null"],
        ["--model.init_args.policy.init_args.lag_window=null"],
    ],
)
def test_a_flag_sets_a_policys_argument_to_null_and_keeps_the_others(flags):
    common = ["--config=precoding/pagnn-window", "--model.policy.width=16"]
    expected = PagnnCLI("fit", common).resolved_config()
    policy = expected["model"]["init_args"]["policy"]["init_args"]
    assert policy["lag_window"] == 8
    policy["lag_window"] = None
    assert PagnnCLI("fit", [*common, *flags]).resolved_config() == expected


@pytest.mark.parametrize(
    "key", ["model.policy.width", "data.uplink_snr_db", "data.impairments.dead_ports"]
)
def test_a_null_flag_is_named_where_a_value_is_needed(key):
    with pytest.raises(InputError, match=re.escape(f"needs a value is empty: {key}.")):
        PagnnCLI("fit", ["--config=precoding/pagnn", f"--{key}", "null"])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "holds no settings"),
        (b"data:\n\tusers: 2", "line 2"),
        (b"data: {}\nmodel: {}\ndata: {}", "data is given twice"),
        (b"run: {name: caf\xe9}", "UTF-8"),
        ("run: {name: a}".encode("utf-16-le"), "byte-order mark"),
    ],
)
def test_a_broken_file_is_named(pagnn, content, cause):
    Path("mine.yaml").write_bytes(content)
    pagnn("fit", "--config=mine.yaml", check=False).assert_refused("mine.yaml", cause)


def test_empty_sections_and_quoted_numbers_are_fine_but_an_empty_value_is_named(pagnn):
    Path("sparse.yaml").write_text('trainer:\nrun:\nmodel:\n  init_args: {learning_rate: "0.5"}')
    pagnn("fit", "--config=precoding/pagnn", "--config=sparse.yaml", *TINY)
    assert runs()[1][0].data.params["learning_rate"] == "0.5"
    Path("blank.yaml").write_text("trainer:\n  max_steps:")
    outcome = pagnn("fit", "--config=precoding/pagnn", "--config=blank.yaml", check=False)
    outcome.assert_refused("empty", "trainer.max_steps")


@pytest.mark.parametrize("order", [1, -1])
def test_a_hardware_config_adds_workers_before_or_after_the_methods(pagnn, order):
    configs = ["--config=precoding/pagnn", "--config=hardware/gpu"][::order]
    pagnn("fit", *configs, *TINY, "--trainer.accelerator=cpu", "--run.dir=run")
    assert read_config("run/config.yaml")["data"]["init_args"]["num_workers"] == 2


def test_a_config_file_may_name_a_policy_by_a_module_that_has_moved(tmp_path):
    policy = {"class_path": "pagnn_lightning.policies.gnns.GNN2DPrecoder"}
    path = tmp_path / "own.yaml"
    path.write_text(yaml.safe_dump({"model": {"init_args": {"policy": policy}}}))
    cli = PagnnCLI("fit", ["--config=precoding/gnn-2d", f"--config={path}"])
    assert cli.resolved_config() == PagnnCLI("fit", ["--config=precoding/gnn-2d"]).resolved_config()


LINKED = """
link: {link}
data:
  class_path: {data}
  init_args: {{subcarriers: 24}}
"""


def test_a_link_gives_the_data_what_the_config_leaves_out(tmp_path):
    (path := tmp_path / "own.yaml").write_text(LINKED.format(link="urban", data="PrecodingData"))
    data = read_config(str(path))["data"]["init_args"]
    assert (data["array"], data["subcarriers"], data["subcarrier_group"]) == ("upa:2x8x2", 24, 12)


@pytest.mark.parametrize(
    ("link", "data", "words"),
    [
        ("rural", "PrecodingData", "must be one of cell, .*urban"),
        ("[1]", "", "must be one of cell, .*urban"),
        ("urban", "both", "class_path"),
    ],
)
def test_a_link_that_cannot_be_applied_is_refused(link, data, words, tmp_path):
    (path := tmp_path / "own.yaml").write_text(LINKED.format(link=link, data=data))
    with pytest.raises(InputError, match=words):
        read_config(str(path))


@pytest.mark.slow
def test_changing_a_class_gives_no_deprecation_warning():
    command = ["fit", "--config=precoding/pagnn", "--model.policy=GNN2DPrecoder", "--print_config"]
    variables = os.environ | {"JSONARGPARSE_DEPRECATION_WARNINGS": "all"}
    done = subprocess.run(
        [sys.executable, "-m", "pagnn_lightning", *command], env=variables, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
