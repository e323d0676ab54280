"""From a model's name or path to a policy that is ready to run."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path

from pagnn_lightning.errors import InputError, warn_out_of_range
from pagnn_lightning.inference.saved import Saved
from pagnn_lightning.inference.shipped import SHIPPED, find_weights
from pagnn_lightning.inference.trust import build_policy
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.classical import (
    LMMSEEstimator,
    LSEstimator,
    OMPEstimator,
    OutdatedWMMSEPrecoder,
    WienerPrecoder,
    WMMSEPrecoder,
)
from pagnn_lightning.policies.posterior import ProbabilisticPrecoder
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.setting import Setting

ModelSpec = str | Path | Policy
CLASSICAL: dict[str, dict[str, Callable[[], Policy]]] = {
    "estimation": {"ls": LSEstimator, "lmmse": LMMSEEstimator, "omp": OMPEstimator},
    "precoding": {
        "wmmse-outdated": OutdatedWMMSEPrecoder,
        "wiener": WienerPrecoder,
        "wmmse": WMMSEPrecoder,
        "rzf": partial(WMMSEPrecoder, iterations=0),
    },
}
# How far an input may lie outside a trained range with no warning. An SNR is only estimated.
_SLACK = {"snr_db": 2.0, "downlink_snr_db": 0.5, "doppler": 0.002}
_WORDS = {
    "snr_db": "SRS SNR in dB",
    "downlink_snr_db": "downlink SNR in dB",
    "doppler": "Doppler shift in cycles per subframe",
}


@dataclass(frozen=True)
class Model:
    """A policy, with the name that the user gave it and the file that it came from."""

    name: str
    policy: Policy
    saved: Saved | None = None

    def spaced_as_trained(self, array: AntennaArray) -> AntennaArray:
        """A name such as ``ula`` gives no spacing, so a checkpoint's own applies."""
        data = self.saved.config["data"].get("init_args", {}) if self.saved else {}
        if isinstance(array, UniformArray) and "spacing_wavelengths" in data:
            return replace(array, spacing_wavelengths=data["spacing_wavelengths"])
        return array

    def warn_outside_range(self, setting: Setting) -> None:
        """Name each condition of the link that training never covered."""
        if self.saved is None:
            return
        inputs, array, outside = setting.conditions(), setting.array, []
        for name, (low, high) in self.saved.record.get("trained_range", {}).items():
            if name == "users" and isinstance(self.policy, ProbabilisticPrecoder):
                continue  # Its weights see one user at a time.
            slack = _SLACK.get(name, 0)
            if name in inputs and not low - slack <= inputs[name] <= high + slack:
                span = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
                outside.append(f"{_WORDS.get(name, name)} {span} (given {inputs[name]:.4g})")
        trained_on = self.saved.record.get("array_kind", array.kind)
        if trained_on != array.kind:
            outside.append(f"the array kind {trained_on} (given {array.kind})")
        if outside:
            ranges = ", ".join(outside)
            warn_out_of_range(f"{self.name} was trained on {ranges}; it may do worse here.")


def load_model(model: ModelSpec, task: str | None, array: AntennaArray, trust: bool) -> Model:
    """A classical method, shipped weights, a checkpoint or weight file, or a policy itself."""
    if isinstance(model, Policy):
        return _from_policy(model, task)
    names = [*SHIPPED, *CLASSICAL.get(str(task), [])]
    needs_task = task is not None or str(model) in chain(SHIPPED, *CLASSICAL.values())
    if needs_task and task not in CLASSICAL:
        raise InputError(f"For {model}, give the task as {' or '.join(CLASSICAL)}, not {task}.")
    if model in SHIPPED:
        return _trained(model, task, array, trust, None)
    if model in names:
        return Model(str(model), CLASSICAL[str(task)][str(model)]().eval())
    path = Path(model).expanduser()
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise InputError(
            f"Unknown model {model!r} for {task or 'any task'}: use {', '.join(names)}, or a "
            "checkpoint's path."
        )
    return _trained(model, task, array, trust, _identity(path))


def _from_policy(policy: Policy, task: str | None) -> Model:
    """A copy, so that the caller's own keeps its device and its training mode."""
    name = type(policy).__name__
    if task not in (None, policy.task):
        raise InputError(f"{name} is not a policy for {task}.")
    if policy.missing_sizes():
        raise InputError(f"{name} has no weights yet; train it first.")
    return Model(name, deepcopy(policy).eval())


@lru_cache(maxsize=8)
def _trained(
    model: str | Path, task: str | None, array: AntennaArray, trust: bool, _: object
) -> Model:
    saved = find_weights(model, task, array)
    return Model(str(model), build_policy(saved, trust), saved)


def _identity(path: Path) -> object:
    """Changes when the file does, so a cached model is never stale."""
    if not path.exists():
        return None
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size
