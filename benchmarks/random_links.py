"""The default models on random ordinary links and streams, beside doing nothing.

python -m benchmarks.random_links --split validation --kinds plain --links 50 --streams 0 --by event
python -m benchmarks.random_links --split test
PYTHONPATH=RELEASE:. python -P benchmarks/random_links.py --split test --label release

The links and the scores are those of tests/receiver/random_links.py. The test split at its full
counts replaces its label's rows in the CSV. The last command scores the package in the folder
RELEASE, whose own benchmarks hide ours, so this script imports none of them.
"""

import argparse
from pathlib import Path

import pandas as pd
import torch

import pagnn_lightning as pagnn
from tests.receiver.random_links import KINDS, SPLITS, score_links, score_streams

CSV = Path(__file__).parents[1] / "docs" / "results" / "random-links.csv"
BREAKDOWNS = ["channel", "shift", "snr_range_db", "soundings", "event", "impairments"]
BREAKDOWNS += ["subcarriers", "samples", "users", "array", "columns"]
SNR_EDGES_DB = [3, 10, 20, 32]


def summary(results: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Counts and gains for each group. A refusal counts as no gain."""
    groups = results.groupby([*keys, "unit"], observed=True)
    table = groups.agg(
        cases=("gain", "size"),
        refused=("refused", "sum"),
        worse=("worse", "sum"),
        mean_gain=("gain", "mean"),
        least_gain=("gain", "min"),
    )
    return table.round(2).reset_index()


def publish(table: pd.DataFrame, label: str) -> None:
    """Replace the CSV's rows of that label, for the kinds that the table has."""
    rows = table.assign(receiver=label)[["receiver", *table.columns]]
    if CSV.exists():
        published = pd.read_csv(CSV, dtype={"receiver": str})
        replaced = (published["receiver"] == label) & published["kind"].isin(table["kind"])
        rows = pd.concat([published[~replaced], rows])
    rows.to_csv(CSV, index=False)


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--split", choices=SPLITS, default="validation")
    parser.add_argument("--kinds", choices=KINDS, default=KINDS, nargs="+")
    parser.add_argument("--links", type=int, help="of each kind")
    parser.add_argument("--streams", type=int, help="of each kind")
    parser.add_argument("--by", choices=BREAKDOWNS, default=[], nargs="+", help="more tables")
    parser.add_argument("--worst", type=int, default=5, help="cases to print for each task")
    parser.add_argument("--cases", type=Path, help="a CSV to write every case to")
    parser.add_argument("--label", default="current", help="the name of the published rows")
    return parser.parse_args()


def main() -> None:
    arguments = read_arguments()
    torch.set_num_threads(1)
    print(f"The package is {Path(pagnn.__file__).parent}.")

    rows = []
    for kind in arguments.kinds:
        scored = score_links(arguments.split, kind, arguments.links)
        scored += score_streams(arguments.split, kind, arguments.streams)
        rows += [{"kind": kind} | result.row() for result in scored]
    results = pd.DataFrame(rows)
    results["snr_range_db"] = pd.cut(results["snr_db"], SNR_EDGES_DB)
    results["index"] = results.groupby(["kind", "task"]).cumcount()  # As draw_link takes it.

    table = summary(results, ["kind", "task"])
    if arguments.split == "test" and arguments.links is None and arguments.streams is None:
        publish(table, arguments.label)
    if arguments.cases:
        results.to_csv(arguments.cases, index=False)

    print(table.to_string(index=False))
    for key in arguments.by:
        print("", summary(results, ["task", key]).to_string(index=False), sep="\n")
    shown = ["task", "kind", "index", "gain", "snr_db", *BREAKDOWNS, "event_at"]
    shown.remove("snr_range_db")
    worst = results.sort_values(["task", "gain"]).groupby("task").head(arguments.worst)
    print("\nThe worst cases:", worst[shown].round(3).to_string(index=False), sep="\n")


if __name__ == "__main__":
    main()
