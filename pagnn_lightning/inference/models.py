"""From a model's name or path to a policy that is ready to run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

from pagnn_lightning.errors import InputError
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

    def outside_range(self, inputs: dict[str, float], array: AntennaArray) -> str | None:
        """A warning that names each input that training never covered, if there is any."""
        if self.saved is None:
            return None
        outside = []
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
        if not outside:
            return None
        return f"{self.name} was trained on {', '.join(outside)}; it may do worse here."


def load_model(model: str | Path, task: str, array: AntennaArray, trust: bool) -> Model:
    """A classical method, shipped weights, or a checkpoint or weight file."""
    if isinstance(model, str) and model in CLASSICAL[task]:
        return Model(model, CLASSICAL[task][model]())
    if model in SHIPPED:
        return _trained(model, task, array, trust, None)
    path = Path(model).expanduser()
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        names = ", ".join([*SHIPPED, *CLASSICAL[task]])
        raise InputError(
            f"Unknown model {model!r} for {task}: use {names}, or a checkpoint's path."
        )
    return _trained(model, task, array, trust, _identity(path))


@lru_cache(maxsize=8)
def _trained(model: str | Path, task: str, array: AntennaArray, trust: bool, _: object) -> Model:
    saved = find_weights(model, task, array)
    return Model(str(model), build_policy(saved, trust), saved)


def _identity(path: Path) -> object:
    """Changes when the file does, so a cached model is never stale."""
    if not path.exists():
        return None
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size
