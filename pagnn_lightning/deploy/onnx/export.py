"""Writing an ONNX file that says what it is for, and has been seen to give PyTorch's result."""

import json
import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from pagnn_lightning import __version__
from pagnn_lightning.atomic import replacing
from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.errors import InputError, import_extra
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.observation import observe
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.real.network import RealNetwork, real_network
from pagnn_lightning.radio.axes import WIDEBAND_AXES, Axis
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver.options import Convention

ONNX_SUFFIX = ".onnx"
OPSET = 18  # Older engines refuse later ones.
TOLERANCE = 1e-4  # Of the largest entry of PyTorch's result.
MAX_CONSTANTS = 2**28  # Entries of the fixed matrices: a gigabyte, and half of what a file holds.
_INSTEAD = "serve it with `pagnn export --register NAME`, or export the weights as .safetensors"


def export_onnx(model: Model, setting: Setting, path: Path, convention: Convention) -> float:
    """Write the model for this link, and return how far the file's result is from PyTorch's."""
    policy = model.policy
    _check_size(policy, setting)
    if setting.user_antennas > 1 or getattr(policy, "tied_users", (1, 0)) != (1, 0):
        raise InputError(f"ONNX files are for users with one antenna and no embedding; {_INSTEAD}.")
    if not (real := real_network(policy, setting)):
        raise InputError(
            f"ONNX has neither the complex numbers nor the solvers for {policy.method}; {_INSTEAD}."
        )
    runtime, _ = (import_extra(name, "onnx") for name in ("onnxruntime", "onnxscript"))
    generator, shape = torch.Generator().manual_seed(0), list(_sizes(setting).values())
    srs = torch.randn(3, *shape, dtype=torch.cfloat, generator=generator)
    with torch.no_grad():
        expected = policy.decide(observe(srs, setting, SalehValenzuelaModel()))
    is_conjugate = convention == "transpose" and policy.task == "precoding"
    expected = expected.conj().resolve_conj() if is_conjugate else expected

    network = _Finished(real, is_conjugate)
    graph = _trace(network, torch.view_as_real(srs[:2].clone()), _output_name(policy))
    for key, value in _description(model, setting, convention).items():
        graph.metadata_props.add(
            key=key, value=value if isinstance(value, str) else json.dumps(value)
        )
    content = graph.SerializeToString()

    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    mismatch = 0.0
    for count in (1, 3):  # Neither is the count that it was traced with.
        (result,) = session.run(None, {"srs": torch.view_as_real(srs[:count]).numpy()})
        error = torch.view_as_complex(torch.from_numpy(result)) - expected[:count]
        mismatch = max(float(error.abs().max() / expected.abs().max()), mismatch)
        if not mismatch <= TOLERANCE:
            raise InputError(
                f"As ONNX, {policy.method} differs from PyTorch by {mismatch:.1g}, so no file is "
                f"written; {_INSTEAD}."
            )
    with replacing(path) as draft:
        draft.write_bytes(content)
    return mismatch


class _Finished(nn.Module):
    """The network with a prediction's one subframe, and in the wanted convention."""

    def __init__(self, network: RealNetwork, is_conjugate: bool) -> None:
        super().__init__()
        self.network, self.is_conjugate = network, is_conjugate

    def forward(self, srs: Tensor) -> Tensor:
        decision = self.network(srs)
        if self.network.setting.is_prediction:
            return decision[:, :, :, -1:]
        return decision * torch.tensor([1.0, -1.0]) if self.is_conjugate else decision


def _trace(network: nn.Module, example: Tensor, output: str) -> Any:
    """The ONNX model, with any number of samples and no trace of this machine's files."""
    for name in ("torch.onnx", "onnxscript"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), torch.enable_grad():
            program: Any = torch.onnx.export(
                network.eval(),
                (example,),
                input_names=["srs"],
                output_names=[output],
                dynamic_shapes=[{0: torch.export.Dim("sample")}],
                opset_version=OPSET,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise InputError(f"This network has a step that ONNX can't hold; {_INSTEAD}.") from error
    model = program.model_proto
    for part in (model.graph, *model.graph.node):
        del part.metadata_props[:]
    return model


def _check_size(policy: Policy, setting: Setting) -> None:
    attention = (part for part in policy.modules() if isinstance(part, PositionalAttention))
    features = sum(len(part.weight) for part in attention)
    longest = max(setting.array.antennas, setting.subcarriers)
    if (features + 4 + setting.users * bool(setting.band)) * longest**2 > MAX_CONSTANTS:
        raise InputError(
            f"Along {longest:,} entries, its matrices are too large for ONNX; {_INSTEAD}."
        )


def _sizes(setting: Setting) -> dict[str, int]:
    sizes = {"antennas": setting.array.antennas, "users": setting.users}
    sizes["subframes"] = setting.subframes
    return sizes | ({"subcarriers": setting.subcarriers} if setting.band else {})


def _output_name(policy: Policy) -> str:
    return "precoder" if policy.task == "precoding" else "estimate"


def _description(model: Model, setting: Setting, convention: Convention) -> dict[str, Any]:
    """The file's metadata."""
    axes = [axis.name.lower() for axis in WIDEBAND_AXES[: 1 + len(_sizes(setting))]]
    axes.append("real and imaginary part")
    metadata: dict[str, Any] = {
        "made_by": f"pagnn-lightning {__version__}",
        "task": model.policy.task,
        "method": model.policy.method,
        "array": str(setting.array),
        **_sizes(setting),
        "input_axes": axes,
        "output_axes": axes,
        "units": "The channel within the SRS has a mean power of 1 per complex entry.",
        "horizon": setting.horizon,
        "trained_range": model.saved.record.get("trained_range", {}) if model.saved else {},
    }
    if setting.array.kind != "unknown":
        metadata["positions_wavelengths"] = setting.array.positions().tolist()
    if band := setting.band:
        metadata["sounded"] = band.sounded(setting.users).int().tolist()
        metadata["subcarrier_spacing_hz"] = band.subcarrier_spacing_hz
    if model.policy.task == "precoding":
        metadata["output_axes"] = [
            name for place, name in enumerate(axes) if place != Axis.SUBFRAME
        ]
        problem: Any = model.policy.problem
        metadata["units"] += (
            " The precoder has a total power of 1, on each subcarrier if there are any."
        ) * problem.has_unit_power
        metadata |= problem.names()
        metadata |= {"convention": convention}
        if "downlink_snr" in model.policy.uses:
            metadata["downlink_snr_db"] = setting.downlink_snr_db
        metadata |= {"subcarrier_group": band.subcarrier_group} if band else {}
    return metadata
