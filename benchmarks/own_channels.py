"""Estimation at 10 dB on three public files and on CDL-C, before and after fine-tuning.

python -m benchmarks.own_channels FOLDER_WITH_THE_FILES
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.running import pagnn
from benchmarks.table import Table

# Each file's axes and array.
FILES = {
    "raytraced_upa_4x4.mat": ("sample,user,antenna", "upa:4x4"),
    "cdl_c_ula_64.mat": ("rx,antenna,sample", "ula"),
    "agora_split_complex.hdf5": ("sample,antenna,user", "ula"),
}
TRAINED = ("adaptive", "pagnn")
FINE_TUNING = {"trainer.max_steps": 500, "trainer.val_check_interval": 50}


def sources(folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, (axes, array) in FILES.items():
        file = {"data.source.path": folder / name, "data.source.axes": axes, "data.array": array}
        sizes = {"data.users": 1, "data.test_samples": 10_000}
        yield name, {"data.source": "ChannelFile", **file, **sizes}
    yield "CDL-C", {"data.source": "CDL", "data.antennas": 64}


def main(folder: Path) -> None:
    table = Table("own-channels", ["channels", "method", "fine_tuned", "vectors", "mse", "stderr"])
    cases = [(method, False) for method in ("ls", "lmmse", *TRAINED)]
    for name, source in sources(folder):
        for method, tuned in cases + [(method, True) for method in TRAINED]:
            case = {"channels": name, "method": method, "fine_tuned": tuned}
            if table.rows(**case):
                continue
            flags = {"config": f"estimation/{method}", **source}
            flags |= {"weights": method} if method in TRAINED else {}
            run = (
                pagnn("fit", flags | FINE_TUNING, "--then_test") if tuned else pagnn("test", flags)
            )
            if run:
                mse, stderr = run.metrics["test/mse"], run.metrics["test/mse_stderr"]
                table.add(**case, vectors=run.params["test_samples"], mse=mse, stderr=stderr)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
