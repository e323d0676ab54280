"""``pagnn doctor``: what this machine has, and whether training works on it."""

import argparse

import torch

from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.kernel import native
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.runs.settings.messages import quieten_lightning
from pagnn_lightning.tasks.checkup import CASES, STEPS, TOLERANCES, devices, examine
from pagnn_lightning.tasks.description import versions


def main(command: str, arguments: list[str]) -> int:
    """Describe the installation, then try each task on each device. Exit with 1 on any fault."""
    parser = argparse.ArgumentParser("pagnn doctor", description=main.__doc__)
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    options = parser.parse_args(arguments)
    quieten_lightning()
    facts = versions() | {str(device): text for device, text in devices().items()}
    if not torch.cuda.device_count():
        build = f"PyTorch is built for CUDA {torch.version.cuda}, and sees no GPU"
        facts["cuda"] = build if torch.version.cuda else "this PyTorch is built without it"
    faults = 0
    try:
        facts["store"] = _describe(Store.locate(options.tracking_uri))
    except InputError as error:
        facts["store"], faults = f"FAULT: {error}", 1
    for name, text in (facts | {"kernel": native.state()}).items():
        print(f"{name:17}{text}")

    print(f"\n{STEPS} steps and a test of each task, against plain PyTorch on the CPU:", flush=True)
    width = max(map(len, CASES)) + 2
    for found in examine():
        limit = TOLERANCES[found.precision]
        detail = found.error or f"differs by {found.difference:.0e}, and may by {limit:.0e}"
        verdict = "ok" if found.is_sound else "FAULT"
        tried = f"{found.case:{width}}{found.device!s:8}{found.precision:12}"
        print(f"{tried}{verdict:7}{detail}", flush=True)
        faults += not found.is_sound
    print(f"\nFaults: {faults}" if faults else "\nAll is well.")
    return int(faults > 0)


def _describe(store: Store) -> str:
    if store.database and not store.database.exists():
        return f"{store}, which the first run will create"
    store.connect()
    return f"{store}, which answers"
