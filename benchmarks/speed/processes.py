"""A process for today's code and one for the release's, which are given work in turn.

A new process imports this module before it knows whose code it runs, so it imports neither's.
"""

import logging
import multiprocessing
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

RELEASE, RELEASE_COMMIT = "release 0.1.0", "1569fd6"
REPOSITORY = Path(__file__).parents[2]


def unpacked_release(folder: Path) -> Path:
    """Take the release's package out of the git history, and return the folder that holds it."""
    archive, release = folder / "release.zip", folder / "release"
    command = ["git", "archive", f"--output={archive}", RELEASE_COMMIT]
    subprocess.run([*command, "pagnn_lightning", "configs"], cwd=REPOSITORY, check=True)
    shutil.unpack_archive(archive, release)
    return release


def process_with(code: Path) -> ProcessPoolExecutor:
    """One process, in which ``pagnn_lightning`` is the package in that folder."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (code,))


def quietly_on_one_thread() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


def _start(code: Path) -> None:
    sys.path.insert(0, str(code))
    import pagnn_lightning

    assert Path(pagnn_lightning.__file__).parents[1] == code
    quietly_on_one_thread()
