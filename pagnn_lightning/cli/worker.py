"""One process of a study: ``python -m pagnn_lightning.cli.worker ORDERS``.

The study learns of its results from the store alone, so either can be killed without the other.
"""

import json
import sys
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from mlflow import MlflowClient

from pagnn_lightning.cli.main import main
from pagnn_lightning.cli.preview import preview
from pagnn_lightning.cli.runs import quieten_lightning
from pagnn_lightning.errors import InputError
from pagnn_lightning.studies.ledger import FINGERPRINT, finished_jobs, was_withdrawn
from pagnn_lightning.studies.orders import Order, read_orders
from pagnn_lightning.tracking.run import find_run, run_id_in
from pagnn_lightning.tracking.store import Store


def carry_out(order: Order) -> int:
    """Do the job unless another process has, and return the exit code."""
    with (
        order.lock(),
        order.log.open("w", buffering=1, encoding="utf-8") as log,
        redirect_stdout(log),
        redirect_stderr(log),
    ):
        try:
            client = Store.locate().connect()
            if finished_jobs(client, order.fingerprint) and not order.for_its_checkpoint:
                return 0
            _check(order, client)
            tags = _prepare_folder(order, client)
            return main([order.command, *order.settings, *order.bookkeeping, *tags])
        except InputError as error:
            print(f"pagnn {order.command}: error: {error}")
        except Exception:  # A user's own network may raise anything.
            traceback.print_exc()
        return 1


def _check(order: Order, client: MlflowClient) -> None:
    """Refuse what would file a wrong result under the job's fingerprint."""
    if order.training and not finished_jobs(client, order.training):
        raise InputError("The training that it tests has not finished.")
    quieten_lightning()
    trains = order.command == "fit" or order.training is not None
    seen = preview(tuple(order.settings), trains, order.task)
    if seen.fingerprint(order.training) != order.fingerprint:
        raise InputError("Its config, code, weights or data changed after the study started.")


def _prepare_folder(order: Order, client: MlflowClient) -> list[str]:
    """Set aside a withdrawn run's files, and return the flag that tags the job's run."""
    folder = Path(order.folder)
    earlier = find_run(client, run_id_in(folder))
    if earlier and was_withdrawn(earlier):
        folder.rename(f"{folder}-{earlier.info.run_id[:8]}")
    elif earlier and FINGERPRINT in earlier.data.tags:
        return []  # It stays nested under the study that began it.
    return [f"--run.tags={json.dumps(order.tags)}"]


def work_through(orders: Path) -> int:
    """Carry on past a job that fails, but not past a signal to stop."""
    codes = (carry_out(order) for order in read_orders(orders))
    return next((code for code in codes if code > 128), 0)


if __name__ == "__main__":
    sys.exit(work_through(Path(sys.argv[1])))
