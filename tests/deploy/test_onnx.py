"""Exported files give what the policies give."""

import json
import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

from pagnn_lightning import InputError, policies, precode
from pagnn_lightning.checkpoints.loading import Model
from pagnn_lightning.deploy.onnx import export
from pagnn_lightning.deploy.onnx.graph import ExportedPolicy
from pagnn_lightning.tasks import EstimationTask
from tests.helpers import DATA, REPOSITORY, TINY, NoComplexNumbers, draw, mismatch, randomized

runtime = pytest.importorskip("onnxruntime")

SMALL = {"width": 4, "layers": 2}
ULA, UPA, PANEL = {"antennas": 6}, {"array": "upa:2x3"}, {"array": "upa:2x2x2"}
BAND = PANEL | {"subcarriers": 7, "comb": 2, "unused_subcarriers": [3]}
GROUPS = BAND | {"subcarrier_group": 3}
HOPS = PANEL | {"subcarriers": 8, "comb": 2, "hops": 4, "subframes": 3}
AT_20_DB = {"downlink_snr_db": 20}
NETWORKS = {
    "pagnn": (policies.PAGNNEstimator, {}, UPA),
    "pagnn-spatial": (policies.PAGNNEstimator, {"domain": "spatial", "skip": True}, PANEL),
    "pagnn, each subframe": (policies.PAGNNEstimator, {"subframes": 1}, ULA | {"subframes": 2}),
    "pagnn, predicting": (policies.PAGNNEstimator, {}, ULA | {"subframes": 2, "horizon": 1}),
    "vanilla-gnn": (policies.VanillaGNNEstimator, {"input_positions": True}, ULA),
    "vanilla-gnn-angular": (policies.VanillaGNNEstimator, {"domain": "angular"}, PANEL),
    "cnn": (policies.AttentionCNNEstimator, {}, ULA),
    "cnn-angular": (policies.AttentionCNNEstimator, {"domain": "angular"}, UPA),
    "dual-cnn": (policies.DualCNNEstimator, {}, UPA),
    "transformer": (policies.TransformerEstimator, {}, ULA),
    "transformer-angular": (policies.TransformerEstimator, {"domain": "angular"}, ULA),
    "wideband-pagnn": (policies.WidebandPAGNNEstimator, {"skip": True}, BAND),
    "wideband-pagnn-spatial": (policies.WidebandPAGNNEstimator, {"domain": "spatial"}, BAND),
    "wideband-vanilla-gnn": (policies.WidebandVanillaGNNEstimator, {"domain": "angular"}, BAND),
    "wideband-cnn": (policies.WidebandCNNEstimator, {"domain": "angular"}, BAND),
    "pagnn-complex": (policies.ComplexPAGNNEstimator, {}, PANEL),
    "complex, by FFT": (policies.ComplexPAGNNEstimator, {"without": "complex"}, {"antennas": 40}),
    "complex, predicting": (
        policies.ComplexPAGNNEstimator,
        {},
        ULA | {"subframes": 2, "horizon": 1},
    ),
    "complex precoder": (policies.ComplexPAGNNPrecoder, {"user_layers": 1}, PANEL | AT_20_DB),
    "complex precoder, plain": (
        policies.ComplexPAGNNPrecoder,
        {"user_layers": 1, "without": "tapers"},
        ULA,
    ),
    "wideband complex": (policies.WidebandComplexPAGNNEstimator, {}, BAND | {"subcarriers": 40}),
    "wideband complex precoder": (
        policies.WidebandComplexPAGNNPrecoder,
        {"user_layers": 1},
        GROUPS | {"subcarriers": 40},
    ),
    "pagnn precoder": (policies.PAGNNPrecoder, {"lag_window": 4, "skip": True}, PANEL),
    "angular precoder": (policies.PAGNNPrecoder, {"domain": "angular"}, UPA),
    "gnn-2d": (policies.GNN2DPrecoder, {"input_positions": True}, ULA),
    "gnn-1d2d": (policies.GNN1D2DPrecoder, {"user_width": 4}, ULA),
    "transformer precoder": (policies.TransformerPrecoder, {}, ULA),
    "wideband-pagnn precoder": (policies.WidebandPAGNNPrecoder, {"skip": True}, GROUPS),
    "hopping": (policies.WidebandPAGNNEstimator, {}, HOPS),
    "hopping precoder": (policies.WidebandPAGNNPrecoder, {}, HOPS),
    "wideband-gnn-2d": (policies.WidebandGNN2DPrecoder, {}, GROUPS),
}
ALONE = """
import sys, numpy as np, onnxruntime
for path in sys.argv[1:]:
    srs, expected = np.load(f"{path}.npz").values()
    (result,) = onnxruntime.InferenceSession(f"{path}.onnx").run(None, {"srs": srs})
    assert abs(result - expected).max() < 1e-4 * abs(expected).max(), path
"""


def case(name):
    kind, arguments, link = NETWORKS[name]
    policy, setting = kind(**SMALL | arguments), DATA[kind.task](users=2, **link).setting
    policy.size_for(setting)
    seen = draw(kind.task, 5, users=2, **link).observation
    with torch.no_grad():
        randomized(policy).decide(seen)  # Gives batch norm some statistics.
        expected = torch.view_as_real(policy.eval().decide(seen))
    return policy, setting, seen, torch.view_as_real(seen.srs).contiguous(), expected


@pytest.mark.parametrize("name", NETWORKS)
@torch.no_grad()
def test_what_is_traced_is_the_policy_in_real_arithmetic(name, monkeypatch):
    policy, _, seen, srs, expected = case(name)
    exported = ExportedPolicy(policy, seen)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)  # As during an export.
    with NoComplexNumbers():
        result = exported(srs)
    assert mismatch(result, expected) < 1e-5


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """An interpreter that can import onnxruntime and NumPy, and nothing else of ours."""
    folder = tmp_path_factory.mktemp("bare")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    (packages,) = folder.glob("lib/*/site-packages")
    for module in (np, runtime):
        for part in Path(module.__file__).parents[1].glob(f"{module.__name__}*"):
            (packages / part.name).symlink_to(part)
    assert subprocess.run(
        [folder / "bin/python", "-c", "import torch"], capture_output=True
    ).returncode
    return folder / "bin/python"


@pytest.mark.exhaustive
@pytest.mark.parametrize("task", DATA)
def test_each_network_runs_with_only_onnxruntime_and_numpy(task, bare_python, tmp_path):
    names = [name for name, (kind, *_) in NETWORKS.items() if kind.task == task]
    for name in names:
        policy, setting, _, srs, expected = case(name)
        export.export_onnx(Model(name, policy), setting, tmp_path / f"{name}.onnx", "hermitian")
        np.savez(tmp_path / f"{name}.npz", srs, expected)
    subprocess.run([bare_python, "-c", ALONE, *names], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_wideband_complex_pagnn_exports(tmp_path):
    policy, setting, _, srs, expected = case("wideband complex precoder")
    export.export_onnx(Model("complex", policy), setting, tmp_path / "model.onnx", "hermitian")
    (result,) = runtime.InferenceSession(tmp_path / "model.onnx").run(None, {"srs": srs.numpy()})
    assert mismatch(torch.from_numpy(result), expected) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("order", ["nr", "ascending"])
def test_a_file_keeps_the_trainings_hops(order, pagnn):
    link = HOPS | {"hop_order": order, "users": 2}
    task = EstimationTask(policies.WidebandPAGNNEstimator(**SMALL))
    trainer = Trainer(max_steps=1, logger=False, enable_checkpointing=False, limit_val_batches=0)
    trainer.fit(task, DATA["estimation"](**link, batch_size=2))
    trainer.save_checkpoint("hops.ckpt")
    pagnn("export", "hops.ckpt", "--output=model.onnx")

    seen = draw("estimation", 2, **link).observation
    session = runtime.InferenceSession("model.onnx")
    garbage = seen.srs.where(seen.mask(), 1000)
    (result,) = session.run(None, {"srs": torch.view_as_real(garbage).contiguous().numpy()})
    with torch.no_grad():
        expected = task.policy.eval().decide(seen)
    assert mismatch(torch.view_as_complex(torch.from_numpy(result)), expected) < 1e-4
    facts = session.get_modelmeta().custom_metadata_map
    assert json.loads(facts["sounded"]) == seen.sounded.tolist()


@pytest.mark.slow
def test_the_shipped_precoder_describes_itself_and_follows_the_convention(pagnn, caplog):
    flags = ["--task=precoding", "--users=5", "--convention=transpose"]
    outcome = pagnn("export", "--weights=pagnn", *flags, "--output=model.onnx")
    assert "trained on users 8 (given 5)" in outcome.err
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    session = runtime.InferenceSession("model.onnx")
    facts = session.get_modelmeta().custom_metadata_map
    assert (facts["array"], facts["antennas"], facts["convention"]) == ("ula", "16", "transpose")
    assert json.loads(facts["output_axes"])[:3] == ["sample", "antenna", "user"]
    assert session.get_inputs()[0].shape == ["sample", 16, 5, 2, 2]
    assert str(REPOSITORY).encode() not in Path("model.onnx").read_bytes()

    srs = draw("precoding", 7, users=5).observation.srs
    (result,) = session.run(["precoder"], {"srs": torch.view_as_real(srs).contiguous().numpy()})
    with pytest.warns(UserWarning, match="users"):
        expected = precode(srs, 0.05, 10, "pagnn", channel_power=1, convention="transpose")
    assert mismatch(torch.view_as_complex(torch.from_numpy(result)), expected) < 1e-4


@pytest.mark.slow
def test_a_checkpoint_keeps_the_link_of_its_training(pagnn):
    link = ["--data.array=upa:1x2x2", "--data.subcarriers=8", "--data.comb=2"]
    pagnn("fit", "--config=estimation/wideband-pagnn", *TINY, *link, "--run.dir=run")
    pagnn("export", "run/best.ckpt", "--output=model.onnx")
    session = runtime.InferenceSession("model.onnx")
    assert session.get_outputs()[0].shape == ["sample", 4, 2, 1, 8, 2]
    assert json.loads(session.get_modelmeta().custom_metadata_map["sounded"])[1] == [0, 1] * 4


@pytest.mark.exhaustive
def test_complex_pagnn_is_exported_for_the_downlink_snr_that_is_asked_for(pagnn):
    flags = ["--weights=pagnn-complex", "--task=precoding", "--downlink_snr_db=0", "--antennas=12"]
    pagnn("export", *flags, "--users=3", "--output=model.onnx")
    assert [
        each.version for each in pytest.importorskip("onnx").load("model.onnx").opset_import
    ] == [18]
    session = runtime.InferenceSession("model.onnx")
    assert float(session.get_modelmeta().custom_metadata_map["downlink_snr_db"]) == 0
    srs = draw("precoding", 7, antennas=12, users=3).observation.srs
    (result,) = session.run(None, {"srs": torch.view_as_real(srs).contiguous().numpy()})
    for snr_db, is_same in [(0, True), (10, False)]:
        expected = torch.view_as_real(precode(srs, 0.05, snr_db, "pagnn-complex", channel_power=1))
        assert (mismatch(torch.from_numpy(result), expected) < 1e-4) == is_same


def test_a_file_that_differs_from_pytorch_never_appears(tmp_path):
    class Halved(policies.AttentionCNNEstimator):
        def forward(self, observation):
            return super().forward(observation) / 2

    setting = DATA["estimation"](antennas=4).setting
    model = Model("mine", Halved(1, 1, width=2, layers=1).eval())
    with pytest.raises(InputError, match="differs from PyTorch"):
        export.export_onnx(model, setting, tmp_path / "model.onnx", "hermitian")
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--weights=adaptive", "--task=precoding"], ["solvers", "--register"]),
        (["--weights=pagnn"], ["--task"]),
        (["--weights=pagnn", "--task=precoding", "--subframes=3"], ["subframes = 2"]),
        (["--weights=pagnn", "--task=precoding", "--comb=2"], ["narrowband", "--comb"]),
        (["--weights=pagnn", "--task=estimation", "--antennas=4096"], ["too large"]),
        (["--weights=pagnn", "--task=precoding", "--half"], ["--half"]),
        (["--weights=pagnn", "--task=precoding", "--downlink_snr_db=0"], ["--downlink_snr_db"]),
    ],
)
@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
def test_what_cannot_be_exported_is_named(pagnn, flags, words):
    outcome = pagnn("export", *flags, "--output=model.onnx", check=False)
    assert outcome.code == 2
    assert all(word in outcome.err.splitlines()[-1] for word in words)
    assert not Path("model.onnx").exists()
