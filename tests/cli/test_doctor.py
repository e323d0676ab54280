import pytest
import torch

from pagnn_lightning.policies import PAGNNPrecoder
from pagnn_lightning.tasks.channels import checkup
from tests.cluster.tools import free_port


@pytest.mark.slow
def test_a_sound_machine_is_described_and_passes(pagnn):
    out = pagnn("doctor").out
    for fact in (torch.__version__, "threads", "mlflow.db, which answers"):
        assert fact in out
    assert out.count(" ok ") == 2 * len(checkup.CASES) * len(checkup.devices())
    assert all(f"{case}  " in out for case in checkup.CASES)


@pytest.fixture
def one_case(monkeypatch):
    monkeypatch.setattr(checkup, "CASES", {"only": checkup.CASES["precoding, pagnn"]})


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
    assert (outcome.code, outcome.out.count("FAULT")) == (1, 3)
    assert "can't be reached" in outcome.out
