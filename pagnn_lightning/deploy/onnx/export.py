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
from pagnn_lightning.deploy.onnx.graph import ExportedPolicy
from pagnn_lightning.errors import InputError, import_extra
from pagnn_lightning.policies.base import Policy
from pagnn_lightning.policies.network import NetworkPolicy
from pagnn_lightning.policies.observation import Observation, observe
from pagnn_lightning.policies.pagnn.attention import PositionalAttention
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting
from pagnn_lightning.receiver.options import Convention

ONNX_SUFFIX = ".onnx"
OPSET = 18  # Older engines refuse later ones.
TOLERANCE = 1e-4  # Of the largest entry of PyTorch's result.
TRACED_SAMPLES, CHECKED_SAMPLES = 2, (1, 3)  # They differ, so a fixed count would be noticed.
MAX_CONSTANTS = 2**28  # Entries of the fixed matrices: a gigabyte, and half of what a file holds.
_INSTEAD = "serve it with `pagnn export --register NAME`, or export the weights as .safetensors"


def export_onnx(model: Model, setting: Setting, path: Path, convention: Convention) -> float:
    """Write the model for this link, and return how far the file's result is from PyTorch's."""
    policy = _exportable(model.policy, setting)
    for name in ("onnxruntime", "onnxscript"):
        import_extra(name, "onnx")
    example = _random_observation(setting)
    with torch.no_grad():
        expected = policy.decide(example)
    conjugates = convention == "transpose" and policy.task == "precoding"
    if conjugates:
        expected = expected.conj().resolve_conj()

    srs = torch.view_as_real(example.srs.reshape(-1, *_sizes(setting).values()))
    network = ExportedPolicy(policy, example, conjugates)
    graph = _trace(network, srs[:TRACED_SAMPLES].clone(), _output_name(policy))
    for key, value in _description(model, setting, convention).items():
        text = value if isinstance(value, str) else json.dumps(value)
        graph.metadata_props.add(key=key, value=text)
    content = graph.SerializeToString()

    mismatch = _mismatch(content, srs, expected)
    if not mismatch <= TOLERANCE:  # Written so that NaN fails too.
        raise InputError(
            f"As ONNX, {policy.method} differs from PyTorch by {mismatch:.1g}, so no file is "
            f"written; {_INSTEAD}."
        )
    with replacing(path) as draft:
        draft.write_bytes(content)
    return mismatch


def _exportable(policy: Policy, setting: Setting) -> NetworkPolicy:
    """The policy, unless a file can't hold it for this link."""
    built_user_antennas, embedded_users = getattr(policy, "tied_users", (1, 0))
    if setting.user_antennas > 1 or built_user_antennas != 1 or embedded_users != 0:
        raise InputError(f"ONNX files are for users with one antenna and no embedding; {_INSTEAD}.")
    if not isinstance(policy, NetworkPolicy):
        raise InputError(
            f"ONNX has neither the complex numbers nor the solvers for {policy.method}; {_INSTEAD}."
        )
    if "user_weights" in policy.uses:
        raise InputError(f"An ONNX file has no input for the users' weights; {_INSTEAD}.")
    _check_size(policy, setting)
    return policy


def _random_observation(setting: Setting) -> Observation:
    generator = torch.Generator().manual_seed(0)
    shape = max(CHECKED_SAMPLES), *_sizes(setting).values()
    srs = torch.randn(shape, dtype=torch.cfloat, generator=generator)
    return observe(srs, setting, SalehValenzuelaModel())


def _mismatch(content: bytes, srs: Tensor, expected: Tensor) -> float:
    """The file's largest error in ONNX Runtime, over the largest entry of what is expected."""
    runtime = import_extra("onnxruntime", "onnx")
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    errors = []
    for count in CHECKED_SAMPLES:
        (result,) = session.run(None, {"srs": srs[:count].numpy()})
        decision = torch.view_as_complex(torch.from_numpy(result))
        errors.append((decision.flatten() - expected[:count].flatten()).abs().max())
    return float(torch.stack(errors).max() / expected.abs().max())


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
    """Refuse a link whose constant matrices would not fit in a file.

    Each is counted as square, and as large as the longer of the array and the band.
    """
    attention = [part for part in policy.modules() if isinstance(part, PositionalAttention)]
    matrices = sum(len(part.weight) for part in attention)  # One for each feature.
    matrices += 8  # Both parts of a DFT and of its inverse, which may be oversampled twice.
    if setting.band:  # For the interpolation, whose matrix changes with each hop.
        matrices += setting.users * (setting.subframes if setting.band.hops > 1 else 1)
    longest = max(setting.array.antennas, setting.subcarriers)
    if matrices * longest**2 > MAX_CONSTANTS:
        raise InputError(
            f"Along {longest:,} entries, its matrices are too large for ONNX; {_INSTEAD}."
        )


def _sizes(setting: Setting) -> dict[str, int]:
    """Those of the file's input, between the samples and the real and imaginary part."""
    sizes = {
        "antennas": setting.array.antennas,
        "users": setting.users,
        "subframes": setting.subframes,
    }
    if setting.band:
        sizes["subcarriers"] = setting.subcarriers
    return sizes


def _output_name(policy: Policy) -> str:
    return "precoder" if policy.task == "precoding" else "estimate"


def _description(model: Model, setting: Setting, convention: Convention) -> dict[str, Any]:
    """The file's metadata."""
    policy, sizes = model.policy, _sizes(setting)
    axes = ["sample", *(name.removesuffix("s") for name in sizes), "real and imaginary part"]
    metadata: dict[str, Any] = {
        "made_by": f"pagnn-lightning {__version__}",
        "task": policy.task,
        "method": policy.method,
        "array": str(setting.array),
        **sizes,
        "input_axes": axes,
        "output_axes": axes,
        "units": "The channel within the SRS has a mean power of 1 per complex entry.",
        "horizon": setting.horizon,
        "trained_range": model.saved.record.get("trained_range", {}) if model.saved else {},
    }
    if setting.array.kind != "unknown":
        metadata["positions_wavelengths"] = setting.array.positions().tolist()
    if isinstance(policy, Precoder):
        metadata["output_axes"] = [name for name in axes if name != "subframe"]
        metadata |= policy.problem.names()
        metadata["convention"] = convention
        if policy.problem.has_unit_power:
            metadata["units"] += (
                " The precoder has a total power of 1, on each subcarrier if there are any."
            )
        if "downlink_snr" in policy.uses:
            metadata["downlink_snr_db"] = setting.downlink_snr_db
    if setting.band:
        sounded = setting.band.schedule(setting.users, setting.subframes)
        metadata["sounded"] = sounded.int().tolist()
        metadata["subcarrier_spacing_hz"] = setting.band.subcarrier_spacing_hz
        if isinstance(policy, Precoder):
            metadata["subcarrier_group"] = setting.band.subcarrier_group
    return metadata
