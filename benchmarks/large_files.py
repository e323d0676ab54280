"""Time and peak memory of ``pagnn estimate`` on a 0.2 GB and a 2 GB file. It needs 4 GB of disk.

python -m benchmarks.large_files
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.table import Table
from pagnn_lightning.files.writer import Output, writing

ANTENNAS, BLOCK = 64, 40_000
CASES = [(".npy", "lmmse", 10), (".npy", "lmmse", 100), (".h5", "lmmse", 10), (".h5", "lmmse", 100)]
CASES += [(".npy", "adaptive", 1)]


def write_noise(path: Path, blocks: int) -> None:
    random = np.random.default_rng(0)
    values = random.standard_normal((BLOCK, 2 * ANTENNAS), np.float32).view(np.complex64)
    with writing(path, [Output("srs", (blocks * BLOCK, ANTENNAS), values.dtype)]) as writers:
        for first in range(0, blocks * BLOCK, BLOCK):
            writers["srs"]((slice(first, first + BLOCK), slice(0, ANTENNAS)), values)


def measure(path: Path, model: str) -> tuple[float, float]:
    """Seconds from when the file is open, which leaves out the imports, and peak resident GB."""
    command = [sys.executable, "-u", "-m", "pagnn_lightning", "estimate", str(path), "--snr-db=10"]
    command += ["--axes=sample,antenna", f"--model={model}", f"--output={path.with_stem('out')}"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE)
    assert process.stdout
    times = [time.perf_counter() for _ in process.stdout]
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise SystemExit("pagnn estimate failed")
    return times[-1] - times[0], usage.ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    table = Table("large-files", ["format", "model", "file_gb", "seconds", "peak_gb"])
    for suffix, model, blocks in CASES:
        case = {"format": suffix, "model": model, "file_gb": blocks * BLOCK * ANTENNAS * 8 / 1e9}
        if not table.rows(**case):
            with tempfile.TemporaryDirectory() as folder:
                write_noise(path := Path(folder, f"srs{suffix}"), blocks)
                seconds, peak_gb = measure(path, model)
            table.add(**case, seconds=seconds, peak_gb=peak_gb)
