import inspect

import pytest
import torch

from pagnn_lightning.policies import PAGNNPrecoder
from pagnn_lightning.solvers import doppler_spectra
from pagnn_lightning.solvers.doppler_spectra import Conditioned
from pagnn_lightning.tasks.channels import checkup
from tests.cluster.tools import free_port
from tests.tf32 import RoundedProducts


@pytest.mark.slow
def test_a_sound_machine_is_described_and_passes(pagnn):
    out = pagnn("doctor").out
    for fact in (torch.__version__, "threads", "mlflow.db, which answers"):
        assert fact in out
    trials = len(checkup.TOLERANCES) * len(checkup.CASES) * len(checkup.devices())
    assert out.count(" ok ") == trials
    assert all(f"{case}  " in out for case in checkup.CASES)


@pytest.fixture
def one_case(monkeypatch):
    monkeypatch.setattr(checkup, "CASES", {"only": checkup.CASES["precoding, pagnn"]})


def test_a_solve_that_tf32_spoils_is_found(monkeypatch):
    monkeypatch.setattr(checkup, "CASES", {"only": checkup.CASES["precoding, spectral"]})
    monkeypatch.setattr(checkup, "_precisions", lambda device: [checkup.TF32])
    monkeypatch.setattr(checkup, "devices", lambda: [torch.device("cpu")])
    with RoundedProducts():
        (guarded,) = checkup.examine()
        unguarded_product = inspect.unwrap(doppler_spectra._real_product)
        monkeypatch.setattr(doppler_spectra, "_real_product", unguarded_product)
        monkeypatch.setattr(Conditioned, "predict", inspect.unwrap(Conditioned.predict))
        (unguarded,) = checkup.examine()
    assert guarded.is_sound, guarded
    assert not unguarded.is_sound, unguarded
    assert not unguarded.error
    assert torch.get_float32_matmul_precision() == "highest"


def test_a_wrong_gradient_is_found(pagnn, monkeypatch):
    built = []

    def build():
        """The second network stands for one on a device that gets a gradient's sign wrong."""
        built.append(PAGNNPrecoder(2))
        if len(built) == 2:
            built[-1].gnn[0].combine.weight.register_hook(torch.neg)
        return built[-1]

    _, data = checkup.CASES["precoding, pagnn"]
    monkeypatch.setattr(checkup, "CASES", {"only": (build, data)})
    outcome = pagnn("doctor", check=False)
    assert (outcome.code, outcome.out.count("FAULT")) == (1, 1)


def test_a_failing_device_and_a_dead_server_are_both_reported(pagnn, monkeypatch, one_case):
    monkeypatch.setattr(checkup, "devices", lambda: {torch.device("meta"): "no such accelerator"})
    outcome = pagnn("doctor", f"--tracking_uri=http://127.0.0.1:{free_port()}", check=False)
    assert (outcome.code, outcome.out.count("FAULT")) == (1, 1 + len(checkup.TOLERANCES))
    assert "can't be reached" in outcome.out


def test_a_case_that_fails_on_the_cpu_is_reported_and_the_next_is_tried(pagnn, monkeypatch):
    def build():
        raise RuntimeError("broken installation")

    _, data = checkup.CASES["precoding, pagnn"]
    monkeypatch.setattr(checkup, "CASES", {"first": (build, data), "second": (build, data)})
    outcome = pagnn("doctor", check=False)
    assert (outcome.code, outcome.out.count("FAULT")) == (1, 2)
    assert "broken installation" in outcome.out
