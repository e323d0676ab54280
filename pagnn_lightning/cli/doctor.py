"""``pagnn doctor``: what this machine has, and whether training works on it."""

import argparse

import torch

from pagnn_lightning.errors import InputError
from pagnn_lightning.runs.record.store import Store
from pagnn_lightning.runs.settings.messages import quieten_lightning
from pagnn_lightning.tasks.channels.checkup import CASES, STEPS, TOLERANCES, devices, examine
from pagnn_lightning.tasks.description import versions


def main(command: str, arguments: list[str]) -> int:
    """Describe the installation, then try each task on each device. Exit with 1 on any fault."""
    parser = argparse.ArgumentParser("pagnn doctor", description=main.__doc__)
    parser.add_argument("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    options = parser.parse_args(arguments)
    quieten_lightning()
    faults = _print_installation(options.tracking_uri) + _print_checkup()
    print(f"\nFaults: {faults}" if faults else "\nAll is well.")
    return 1 if faults else 0


def _print_installation(tracking_uri: str | None) -> int:
    """Print the versions, the devices and the store, and return the number of faults."""
    facts = versions() | {str(device): text for device, text in devices().items()}
    if not torch.cuda.device_count():
        if torch.version.cuda:
            facts["cuda"] = f"PyTorch is built for CUDA {torch.version.cuda}, and sees no GPU"
        else:
            facts["cuda"] = "this PyTorch is built without it"
    faults = 0
    try:
        facts["store"] = _describe(Store.locate(tracking_uri))
    except InputError as error:
        facts["store"] = f"FAULT: {error}"
        faults = 1
    for name, text in facts.items():
        print(f"{name:17}{text}")
    return faults


def _print_checkup() -> int:
    """Print each case as it ends, and return the number of faults."""
    print(f"\n{STEPS} steps and a test of each task, against float32 on the CPU:", flush=True)
    width = max(len(case) for case in CASES) + 2
    faults = 0
    for found in examine():
        limit = TOLERANCES[found.precision]
        detail = found.error or f"differs by {found.difference:.0e}, and may by {limit:.0e}"
        verdict = "ok" if found.is_sound else "FAULT"
        tried = f"{found.case:{width}}{found.device!s:8}{found.precision:12}"
        print(f"{tried}{verdict:7}{detail}", flush=True)
        if not found.is_sound:
            faults += 1
    return faults


def _describe(store: Store) -> str:
    if store.database and not store.database.exists():
        return f"{store}, which the first run will create"
    store.connect()
    return f"{store}, which answers"
