"""From a model's name or path to a policy that is ready to run."""

import filecmp
from collections.abc import Callable, Collection
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from pagnn_lightning.checkpoints.geometry import other_geometry
from pagnn_lightning.checkpoints.hardware import other_hardware, special_hardware
from pagnn_lightning.checkpoints.saved import Saved, located
from pagnn_lightning.checkpoints.shipped import SHIPPED, WEIGHTS, find_weights
from pagnn_lightning.checkpoints.trust import build_policy
from pagnn_lightning.errors import InputError
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.classical.estimators import (
    LMMSEEstimator,
    LSEstimator,
    OMPEstimator,
    SampleLMMSEEstimator,
)
from pagnn_lightning.policies.classical.precoders import (
    AutoregressivePrecoder,
    OutdatedWMMSEPrecoder,
    RZFPrecoder,
    WienerPrecoder,
    WMMSEPrecoder,
)
from pagnn_lightning.policies.classical.predictors import AutoregressivePredictor, WienerPredictor
from pagnn_lightning.policies.classical.schedulers import (
    BlockDiagonalPrecoder,
    GreedyRZFPrecoder,
    GroupWMMSEPrecoder,
)
from pagnn_lightning.policies.classical.wideband import ThresholdEstimator, UserLMMSEEstimator
from pagnn_lightning.radio.array_specs import ArraySpec, antennas_in, make_array, one_polarization
from pagnn_lightning.radio.arrays import AntennaArray, UniformArray
from pagnn_lightning.radio.setting import Setting

ModelSpec = str | Path | Policy
CLASSICAL: dict[str, dict[str, Callable[[], Policy]]] = {
    "estimation": {
        "ls": LSEstimator,
        "lmmse": LMMSEEstimator,
        "sample-lmmse": SampleLMMSEEstimator,
        "omp": OMPEstimator,
        "threshold": ThresholdEstimator,
        "user-lmmse": UserLMMSEEstimator,
        "wiener": WienerPredictor,
        "autoregressive": AutoregressivePredictor,
    },
    "precoding": {
        "wmmse-outdated": OutdatedWMMSEPrecoder,
        "wiener": WienerPrecoder,
        "wmmse": WMMSEPrecoder,
        "rzf": RZFPrecoder,
        "autoregressive": AutoregressivePrecoder,
        "group-wmmse": GroupWMMSEPrecoder,
        "greedy-rzf": GreedyRZFPrecoder,
        "block-diagonalization": BlockDiagonalPrecoder,
    },
}
# How far an input may lie outside a trained range with no warning. An SNR is only estimated.
_SLACK = {"snr_db": 2.0, "downlink_snr_db": 0.5, "doppler": 0.002}
_WORDS = {
    "snr_db": "SRS SNR in dB, with its repetitions,",
    "downlink_snr_db": "downlink SNR in dB",
    "doppler": "Doppler shift in cycles per subframe",
}


@dataclass(frozen=True)
class Model:
    """A policy, with the name that the user gave it and the file that it came from."""

    name: str
    policy: Policy
    saved: Saved | None = None

    @cached_property
    def is_shipped(self) -> bool:
        """Whether it is a shipped file, or a copy of one as in the registry."""
        if self.saved is None or not self.saved.path.is_file():
            return False
        path = self.saved.path
        if path.parent == WEIGHTS:
            return True
        return any(filecmp.cmp(path, shipped, shallow=False) for shipped in WEIGHTS.iterdir())

    @property
    def looks_ahead(self) -> bool:
        """Whether it looks past the last subframe, and does not take the channel to stand still."""
        predicts = getattr(self.policy, "predicts", False)
        was_trained_to = self.trained_data.get("horizon", 0) > 0
        return predicts or was_trained_to or "motion" in self.policy.uses

    @property
    def serves_any_panel(self) -> bool:
        """Whether its weights suit ULAs and UPAs alike, so that the training's is no default."""
        if self.policy.serves_arrays == "uniform":
            ranges = self.trained_data.get("train_ranges") or {}
            return bool(ranges.get("rows"))
        return self.policy.serves_arrays == "any"

    @property
    def takes_all_ports(self) -> bool:
        """Whether it is given both polarisations of a panel together."""
        trained_on = self.trained_data.get("array", "ula")
        return self.policy.is_wideband or one_polarization(trained_on)[1] > 1

    @property
    def trained_data(self) -> dict[str, Any]:
        """The data settings that it was trained with."""
        return self.saved.config["data"].get("init_args", {}) if self.saved else {}

    def is_checked(self, given: bool | None) -> bool:
        """Whether the receiver removes the SRS's impairments, and checks the model's answers.

        ``given`` is the option ``check``. By default that is on for shipped weights, and for those
        that were trained on corrected SRS.
        """
        if given is not None:
            return given
        source = self.trained_data.get("source") or {}
        was_trained_on_corrected_srs = bool(source.get("init_args", {}).get("check"))
        return self.is_shipped or was_trained_on_corrected_srs

    def has_own_spectra(self) -> bool:
        """Whether it is the shipped ``adaptive``, which :meth:`with_own_spectra` may replace."""
        return self.name == "adaptive" and self.saved is not None

    def with_own_spectra(self) -> "Model":
        """The shipped ``spectral`` under this name. It estimates each user's Doppler spectrum."""
        spectral = load_model(
            "spectral", self.policy.task, UniformArray(1), trust=False, wideband=True, predicts=True
        )
        return replace(spectral, name=self.name)

    def outside_range(
        self, setting: Setting, only: Collection[str] | None = None
    ) -> tuple[str, ...]:
        """A warning if training never covered some condition of the link, or of ``only`` these."""
        if self.saved is None:
            return ()
        inputs, array, outside = setting.conditions(), setting.array, []
        if only is not None:
            inputs = {name: value for name, value in inputs.items() if name in only}
        for name, (low, high) in self._trusted_range(setting).items():
            slack = _SLACK.get(name, 0)
            if name in inputs and not low - slack <= inputs[name] <= high + slack:
                span = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
                outside.append(f"{_WORDS.get(name, name)} {span} (given {inputs[name]:z.4g})")
        if self.policy.serves_arrays != "any":
            is_known = self.serves_any_panel and isinstance(array.panel, UniformArray)
            kind = None if is_known else self.saved.record.get("array_kind")
            outside += other_geometry(array.panel, kind, self.trained_data)
        outside += other_hardware(self.trained_data, setting)
        if not outside:
            return ()
        return (f"{self.name} was trained on {', '.join(outside)}; it may do worse here.",)

    def _trusted_range(self, setting: Setting) -> dict[str, tuple[float, float]]:
        """Each condition's range in training, without those that the weights don't depend on."""
        assert self.saved is not None
        ranges, policy = dict(self.saved.record.get("trained_range", {})), self.policy
        if "posterior" in policy.gives:
            ranges.pop("users", None)  # Its weights see one user at a time.
        if "doppler" not in policy.uses and policy.takes_narrowband:
            ranges.pop("doppler", None)  # Its training covered every phase step per subframe.
        if "schedule" in policy.uses and self.is_shipped and setting.subframes > 1:
            ranges.pop("subframes")  # It was tested on every number of subframes that it uses.
        return ranges

    def require_full_srs(self) -> None:
        """Refuse weights of a link with fewer pilots or other hardware than plain SRS has."""
        trained = self.policy.provenance
        data = trained.record["config"]["data"].get("init_args", {}) if trained else {}
        special = special_hardware(data)
        if trained and "link" in trained.record:
            special = [trained.record["link"]]
        if special:
            raise InputError(
                f"{self.name} was trained with {' and '.join(special)}, but estimate, precode, the "
                "tracker, ONNX and the registry serve only fully digital arrays with a pilot from "
                "every antenna. Run it with `pagnn predict`, or load it with pagnn.load."
            )

    def lost_steps(self) -> tuple[str, ...]:
        """A warning if it was trained in a task with its own ``forward``, which is not run here."""
        task = self.saved.record.get("own_forward") if self.saved else None
        if not task:
            return ()
        return (
            f"{self.name} was trained in {task}, whose own forward is not applied here; make that "
            "step part of the policy, or a Constraint.",
        )


def load_for(
    model: ModelSpec,
    task: str,
    antennas: int,
    spec: ArraySpec | AntennaArray | None,
    spacing_wavelengths: float | None = None,
    row_spacing_wavelengths: float | None = None,
    trust: bool = False,
    wideband: bool = False,
    predicts: bool = False,
) -> tuple[Model, AntennaArray]:
    """Load a model, and build the array of that many antennas that it is to serve.

    Where ``spec`` or a spacing is None, the array is as in the model's training.
    """
    given = spec if isinstance(spec, AntennaArray) else make_array(spec or "ula", antennas)
    loaded = load_model(model, task, given, trust, wideband, predicts)
    loaded.require_full_srs()
    data = {} if loaded.serves_any_panel else loaded.trained_data
    if spec is None:
        spec = _spec_as_trained(loaded.name, data.get("array", "ula"), antennas)
    if not isinstance(spec, str) and (spacing_wavelengths, row_spacing_wavelengths) != (None, None):
        raise InputError("Antenna positions have their own spacing, so leave that out.")
    if isinstance(spec, AntennaArray):
        if spec.antennas != antennas:
            raise InputError(f"The array has {spec.antennas} antennas, but the SRS has {antennas}.")
        return loaded, spec
    if spacing_wavelengths is None:
        spacing_wavelengths = data.get("spacing_wavelengths", 0.5)
        if row_spacing_wavelengths is None:
            row_spacing_wavelengths = data.get("row_spacing_wavelengths")
    return loaded, make_array(spec, antennas, spacing_wavelengths, row_spacing_wavelengths)


def _spec_as_trained(name: str, trained: ArraySpec, antennas: int) -> ArraySpec:
    """The array of a model's training, or one of its polarisations. If neither fits, a ULA."""
    panel, _ = one_polarization(trained)
    if antennas_in(panel) == antennas:
        return panel
    if antennas_in(trained) in (None, antennas):
        return trained
    if not isinstance(trained, str):
        raise InputError(
            f"{name} was trained on {len(trained)} antenna positions, but the SRS has "
            f"{antennas} antennas; give their array."
        )
    return "ula"


def narrowband_twin(model: Model, array: AntennaArray) -> list[Model]:
    """For shipped wideband weights, a list of the narrowband ones of that name. Else empty."""
    if not model.policy.is_wideband or model.policy.takes_narrowband:
        return []
    if model.name not in SHIPPED or not isinstance(array.panel, UniformArray):
        return []
    predicts = getattr(model.policy, "predicts", False)
    return [load_model(model.name, model.policy.task, array, trust=False, predicts=predicts)]


def load_model(
    model: ModelSpec,
    task: str | None,
    array: AntennaArray,
    trust: bool,
    wideband: bool = False,
    predicts: bool = False,
) -> Model:
    """A classical method, shipped weights, a checkpoint or weight file, or a policy itself."""
    if isinstance(model, Policy):
        return _from_policy(model, task)
    names = [*SHIPPED, *CLASSICAL.get(str(task), [])]
    needs_task = task is not None or str(model) in chain(SHIPPED, *CLASSICAL.values())
    if needs_task and task not in CLASSICAL:
        raise InputError(f"For {model}, give the task as {' or '.join(CLASSICAL)}, not {task}.")
    if model in SHIPPED:
        return _trained(model, task, array, trust, wideband, predicts, file_identity=None)
    if model in names:
        return Model(str(model), CLASSICAL[str(task)][str(model)]().eval())
    path = located(model)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise InputError(
            f"Unknown model {model!r} for {task or 'any task'}: use {', '.join(names)}, or a "
            "checkpoint's path."
        )
    loaded = _trained(
        path, task, array, trust, wideband=False, predicts=predicts, file_identity=_identity(path)
    )
    return replace(loaded, name=str(model))


def _from_policy(policy: Policy, task: str | None) -> Model:
    """A copy, so that the caller's own keeps its device and its training mode."""
    name = type(policy).__name__
    if task not in (None, policy.task):
        raise InputError(f"{name} is not a policy for {task}.")
    if policy.missing_sizes():
        raise InputError(f"{name} has no weights yet; train it first.")
    return Model(name, deepcopy(policy).float().eval())


@lru_cache(maxsize=8)
def _trained(
    model: str | Path,
    task: str | None,
    array: AntennaArray,
    trust: bool,
    wideband: bool,
    predicts: bool,
    file_identity: object,
) -> Model:
    """Read and build a trained model. ``file_identity`` only renews the cache for a new file."""
    saved = find_weights(model, task, array, wideband, predicts)
    return Model(str(model), build_policy(saved, trust), saved)


def _identity(path: Path) -> object:
    """Changes when the file does, so a cached model is never stale."""
    if not path.exists():
        return None
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size
