import os
import socket
import sys
import time
from pathlib import Path

from pagnn_lightning.cli.main import main
from pagnn_lightning.inference.models.saved import read_saved
from tests.helpers import TINY

FIT = ["fit", "--config=precoding/pagnn", *TINY, "--model.policy.width=4"]


def exit_with(arguments, variables):
    os.environ.update(variables)
    sys.exit(main(arguments))


def wait_for(condition, timeout_s=180, interval_s=0.05):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(interval_s)
    return result


def saved_step(folder):
    last = Path(folder, "last.ckpt")
    return read_saved(last).record["step"] if last.exists() else 0


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
