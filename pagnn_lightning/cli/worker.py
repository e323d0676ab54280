"""One process of a study: ``python -m pagnn_lightning.cli.worker ORDERS``.

The study learns of its results from the store alone, so either can be killed without the other.
"""

import json
import sys
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from filelock import FileLock

from pagnn_lightning.cli.main import main
from pagnn_lightning.studies.ledger import finished_jobs, was_withdrawn
from pagnn_lightning.studies.orders import Order, read_orders
from pagnn_lightning.tracking.run import run_id_in
from pagnn_lightning.tracking.store import Store


def carry_out(order: Order) -> int:
    """Do the job unless another process has, and return the exit code."""
    folder = Path(order.folder)
    with (
        FileLock(folder.with_suffix(".lock")),
        folder.with_suffix(".log").open("w", buffering=1, encoding="utf-8") as log,
        redirect_stdout(log),
        redirect_stderr(log),
    ):
        try:
            client = Store.locate().connect()
            if finished_jobs(client, folder.name) and not order.for_its_checkpoint:
                return 0
            if (earlier := run_id_in(folder)) and was_withdrawn(client, earlier):
                folder.rename(f"{folder}-{earlier[:8]}")
            # A training that another study began stays nested under that one.
            tags = [] if run_id_in(folder) else [f"--run.tags={json.dumps(order.tags)}"]
            return main([*order.command, *tags])
        except Exception:  # A user's own network may raise anything.
            traceback.print_exc()
            return 1


def work_through(orders: Path) -> int:
    """Carry on past a job that fails, but not past a signal to stop."""
    codes = (carry_out(order) for order in read_orders(orders))
    return next((code for code in codes if code > 128), 0)


if __name__ == "__main__":
    sys.exit(work_through(Path(sys.argv[1])))
