"""Study files and CSVs as people type them, and as spreadsheets save them."""

import pandas as pd
import pytest

from benchmarks.table import RESULTS
from pagnn_lightning.config_files import read_config
from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.definition.schema import parse_study
from pagnn_lightning.studies.reports.csv_file import read_rows

PUBLISHED = RESULTS / "studies" / "precoding-users.csv"
KEYS = ["test/sum_rate", "test/sum_rate_stderr"]
CLEAN = """
name: "2024"
task: precoding
sweep: {data.users: [2, 4]}
settings: {data.speed_kmh: null, model.learning_rate: 0.001}
metric: sum_rate
methods:
  - {name: wiener, config: own/wiener.yaml, paper: [9, 9.5]}
  - {name: "5", config: pagnn, train_at: {data.users: 3}}
figure: {labels: {wiener: "6"}, ylim: [0, null]}
"""
AS_TYPED = """
name: 2024
title:
task: precoding
sweep:
  data:
    users: [2, 4]
settings: {--data.speed_kmh: null, model: {learning_rate: 1e-3}}
seeds:
metric: test/sum_rate
methods:
  - {config: own/wiener.yaml, paper: [9, 9.5], weights: , style: {color: }}
  - {name: 5, config: pagnn, train_at: {data: {users: 3}}}
figure: {labels: {wiener: 6}, ylim: [0, null], width: }
"""


def test_a_file_as_typed_reads_as_a_clean_one(tmp_path):
    studies = []
    for text, encoding in ((CLEAN, "utf-8"), (AS_TYPED, "utf-16")):
        (tmp_path / "s.yaml").write_text(text, encoding)
        studies.append(parse_study(read_config(str(tmp_path / "s.yaml")), "s"))
    assert studies[0] == studies[1]
    assert [str(figure) for figure in studies[1].methods[0].paper] == ["9", "9.5"]
    assert studies[1].settings["data.speed_kmh"] is None


@pytest.mark.parametrize(
    ("content", "sentence"),
    [
        ({"task": None}, "A study needs the key task."),
        ({"quantities": {}}, "A study has no key quantities"),
        ({5: 1}, "A study has no key 5"),
        ({"methods": [{"confg": "a"}]}, "A method has no key confg; did you mean config?"),
        ({"methods": [{"name": "a"}]}, "A method needs the key config."),
        ({"methods": []}, "methods must be a list of 1 to 100 entries"),
        ({"methods": [{"config": "a", "style": {"colour": "r"}}]}, "style has no key colour"),
        ({"methods": [{"config": "a", "style": {"marker": "?"}}]}, "marker that Matplotlib knows"),
        ({"methods": [{"config": "a", "paper": ["high"]}]}, "paper must be a valid number"),
        ({"methods": [{"config": "a", "search": {"model.x": 2}}]}, "model.x must be a valid list"),
        ({"name": "x" * 61}, "name must have 1 to 60 characters"),
        ({"seeds": [1, 1]}, "The seed 1 is given twice."),
        ({"sweep": ["data.users"]}, "sweep must map flags to values"),
        ({"sweep": {"data.users": []}}, "data.users must be a list of 1 to 100"),
        ({"heat_maps": "maybe"}, "heat_maps must be a valid boolean"),
        ({"figure": "wide"}, "figure must be a valid dictionary"),
        ({"figure": {"ylimit": [0, 1]}}, "figure has no key ylimit; did you mean ylim?"),
        ({"figure": {"ylim": [0]}}, "ylim must be two numbers"),
        ({"figure": {"ylim": [0, 1, 2]}}, "ylim must be two numbers"),
    ],
    ids=str,
)
def test_a_mistake_names_its_key_and_its_cause(content, sentence):
    with pytest.raises(InputError) as refusal:
        parse_study({"task": "precoding", "methods": ["wiener"]} | content, "s")
    assert sentence in str(refusal.value)


@pytest.mark.parametrize(
    "saved_as",
    [
        {"sep": ";", "decimal": ",", "encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16"},
        {"quoting": 1, "encoding": "cp1252"},
        {"sep": ",", "decimal": ","},
    ],
    ids=str,
)
def test_a_csv_that_a_spreadsheet_has_saved_reads_alike(tmp_path, saved_as):
    counts = dict.fromkeys(["steps", "batch_size"], str)
    pd.read_csv(PUBLISHED, dtype=counts).to_csv(tmp_path / "a.csv", index=False, **saved_as)
    assert read_rows(tmp_path / "a.csv", KEYS) == read_rows(PUBLISHED, KEYS) != []


@pytest.mark.parametrize("content", [b"", b"\n", b"notes\nx,y,z\n", b'a,b\n1,"2,3\n', b"\0\xff\1"])
def test_any_other_file_in_the_folder_has_no_rows(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert read_rows(tmp_path / "a.csv", KEYS) == []


def test_a_damaged_line_is_named(tmp_path):
    lines = [",".join([*KEYS, "status", "fingerprint"]), "1,2,finished,f0", "", "x,2,finished,f1"]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=r"Line 4 of .* is damaged"):
        read_rows(tmp_path / "a.csv", KEYS)
