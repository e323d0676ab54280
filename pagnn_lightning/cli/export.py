"""``pagnn export``: a trained policy as a weight file, as ONNX, or in MLflow's model registry."""

import argparse
from pathlib import Path
from typing import get_args

from pagnn_lightning.checkpoints.loading import CLASSICAL, Model
from pagnn_lightning.checkpoints.saved import WEIGHTS_SUFFIX
from pagnn_lightning.checkpoints.shipped import SHIPPED, find_weights
from pagnn_lightning.checkpoints.trust import build_policy
from pagnn_lightning.deploy.onnx.export import ONNX_SUFFIX, export_onnx
from pagnn_lightning.deploy.onnx.link import model_and_link
from pagnn_lightning.deploy.registry import register
from pagnn_lightning.errors import InputError
from pagnn_lightning.radio.array_specs import array_of_kind
from pagnn_lightning.receiver.geometry import array_spec
from pagnn_lightning.receiver.options import Convention
from pagnn_lightning.runs.record.registry import looking_in
from pagnn_lightning.runs.record.store import Store

SIZES = ("antennas", "users", "subframes", "subcarriers", "comb", "subcarrier_group")


def main(command: str, arguments: list[str]) -> None:
    """Write a trained policy as .safetensors or .onnx, or add it to MLflow's model registry."""
    options = _parser().parse_args(arguments)
    given = vars(options)
    sizes = {name: given[name] for name in (*SIZES, "downlink_snr_db") if given[name] is not None}
    _check(options, sizes)
    name = options.checkpoint or options.weights
    spec = array_spec(options.array)
    with looking_in(options.tracking_uri):
        saved = find_weights(name, options.task, array_of_kind(spec), options.wideband)
    if options.register:
        _register(Model(name, build_policy(saved, options.trust_checkpoint), saved), options)
        return
    output = options.output
    try:
        if output.suffix == ONNX_SUFFIX:
            model, link = model_and_link(saved, spec, sizes, options.trust_checkpoint)
            mismatch = export_onnx(model, link, output, options.convention or "hermitian")
            print(f"Wrote {output}, which gives PyTorch's result to {mismatch:.0e}.")
        else:
            saved.export(output, options.half)
            print(f"Wrote {output}")
    except OSError as error:
        raise InputError(f"{output} can't be written: {error.strerror}.") from error


def _register(model: Model, options: argparse.Namespace) -> None:
    model.require_full_srs()
    store = Store.locate(options.tracking_uri)
    print(f"Registered {register(model, options.register, options.alias, store)} in {store}")


def _check(options: argparse.Namespace, sizes: dict[str, float]) -> None:
    """Refuse what would otherwise be passed over in silence."""
    suffix = options.output.suffix if options.output else None
    if suffix not in (None, WEIGHTS_SUFFIX, ONNX_SUFFIX):
        raise InputError(
            f"The output {options.output} must end in {WEIGHTS_SUFFIX} or {ONNX_SUFFIX}."
        )
    name = options.checkpoint or options.weights
    if name in SHIPPED and not options.task:
        raise InputError(f"For the shipped {name} weights, give --task {' or '.join(CLASSICAL)}.")
    # The suffix of the output that each flag needs. An alias is for the registry, with no output.
    needed_suffixes: dict[str, str | None] = dict.fromkeys([*sizes, "convention"], ONNX_SUFFIX)
    needed_suffixes |= {"half": WEIGHTS_SUFFIX, "alias": None}
    for flag, needed_suffix in needed_suffixes.items():
        is_given = flag in sizes or getattr(options, flag)
        if is_given and suffix != needed_suffix:
            raise InputError(f"--{flag} does not apply to this kind of export; see --help.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("pagnn export", description=main.__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("checkpoint", nargs="?", help="a file, or models:/NAME@ALIAS")
    source.add_argument("--weights", help=f"{', '.join(SHIPPED)}, or as a checkpoint")
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument(
        "--output", type=_expanded, help=f"a {WEIGHTS_SUFFIX} or {ONNX_SUFFIX} file"
    )
    target.add_argument("--register", metavar="NAME", help="add a version of this registered model")
    add = parser.add_argument
    add("--task", choices=list(CLASSICAL), help="of shipped weights")
    add("--array", help="picks shipped weights, and is ONNX's array (default: the training's)")
    add("--wideband", action="store_true", help="pick the shipped weights for subcarriers")
    add("--half", action="store_true", help="store the weights as float16, at half the size")
    add("--alias", help="point this alias at the new version")
    add("--tracking_uri", help="default: MLFLOW_TRACKING_URI, or mlruns/mlflow.db")
    add("--trust_checkpoint", action="store_true", help="let it name a class outside this package")
    link = parser.add_argument_group("the link of an ONNX file, which by default is the training's")
    for size in SIZES:
        link.add_argument(f"--{size}", type=int)
    link.add_argument("--downlink_snr_db", type=float, help="for a complex PA-GNN precoder")
    link.add_argument("--convention", choices=get_args(Convention), help="default: hermitian")
    return parser


def _expanded(path: str) -> Path:
    return Path(path).expanduser()
