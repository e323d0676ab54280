"""A checkpoint from a stranger can't run code."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import pagnn_lightning
from tests.helpers import TINY

POLICY = ("model", "init_args", "policy")


@pytest.fixture
def checkpoint(pagnn, project, monkeypatch):
    """A real checkpoint's contents, beside a module that leaves a mark if it is imported."""
    pagnn("fit", "--config=estimation/pagnn", *TINY, "--run.dir=run")
    Path("marker.py").write_text("open('imported', 'w').close()\nclass Thing: ...")
    Path("inner.yaml").write_text("class_path: marker.Thing")
    Path("inner").write_text("class_path: marker.Thing")
    monkeypatch.syspath_prepend(project)
    return torch.load("run/last.ckpt", weights_only=True)


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ((*POLICY, "class_path"), "marker.Thing"),
        ((*POLICY, "class_path"), "pagnn_lightning.policies.base.Tensor"),
        (("data", "init_args", "source"), "marker.Thing"),
        (("data", "init_args", "source"), "inner.yaml"),
        (("data", "init_args", "source"), '{"class_path": "marker.Thing"}'),
        (("trainer", "callbacks"), [{"class_path": "marker.Thing"}]),
        (("data",), "inner"),
        (("trainer", "strategy"), "inner"),
        (("trainer", "callbacks.class_path"), "ModelCheckpoint"),
        (("trainer", "profiler"), "marker.Thing"),
    ],
)
def test_foreign_classes_are_refused_wherever_they_hide(pagnn, checkpoint, keys, value):
    config = checkpoint["pagnn"]["config"]
    for key in keys[:-1]:
        config = config[key]
    config[keys[-1]] = value
    torch.save(checkpoint, "odd.ckpt")
    pagnn("fit", "--ckpt_path=odd.ckpt", check=False).assert_refused("--trust_checkpoint")
    if keys[0] == "model":
        with pytest.raises(pagnn_lightning.InputError, match="trust=True"):
            pagnn_lightning.estimate(np.ones((1, 4), complex), 0.1, "odd.ckpt")
    assert not Path("imported").exists()


def test_a_pickled_object_is_never_rebuilt_even_if_trusted(pagnn, checkpoint):
    class Payload:
        def __reduce__(self):
            return open, ("imported", "w")

    torch.save(checkpoint | {"extra": Payload()}, "odd.ckpt")
    outcome = pagnn("test", "--ckpt_path=odd.ckpt", "--trust_checkpoint", check=False)
    outcome.assert_refused("could run code")
    assert not Path("imported").exists()


def test_a_checkpoint_cannot_redirect_results(pagnn, checkpoint):
    checkpoint["pagnn"]["config"]["run"] |= {"tracking_uri": "elsewhere", "dir": "elsewhere"}
    torch.save(checkpoint, "odd.ckpt")
    pagnn("fit", "--ckpt_path=odd.ckpt", "--trainer.max_steps=5")
    assert not Path("elsewhere").exists()


def test_the_current_folder_is_not_searched_for_optional_imports(checkpoint):
    for name in ("dill", "psutil", "tree"):
        shutil.copy("marker.py", f"{name}.py")
    pagnn = Path(sys.executable).with_name("pagnn")
    subprocess.run([pagnn, "export", "run/last.ckpt", "--output=a.safetensors"], check=True)
    assert not Path("imported").exists()


def test_a_later_format_asks_for_an_upgrade(pagnn, checkpoint):
    checkpoint["pagnn"]["format_version"] = 99
    torch.save(checkpoint, "new.ckpt")
    pagnn("test", "--ckpt_path=new.ckpt", check=False).assert_refused("version 99", "upgrade")
