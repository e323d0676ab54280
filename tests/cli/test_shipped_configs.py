"""A shipped config is the same training by the command and in Python, and runs in bfloat16."""

import re

import pytest
import torch
import yaml
from lightning.pytorch import seed_everything

from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.config_files import read_config, shipped_configs
from pagnn_lightning.configurable import defaults_of, import_class
from pagnn_lightning.tasks import from_config
from tests.helpers import first_of_each_policy, has_fewer_pilots, quiet_trainer, runs

pytestmark = [
    pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning"),
    pytest.mark.filterwarnings("ignore:.*(returned `None`|is an empty generator)"),
]

# Each class's usual config has the shortest name, and so comes before its variants.
METHODS = sorted((name for name in shipped_configs() if "hardware" not in name), key=len)
METHODS = [name for name in METHODS if not has_fewer_pilots(name)]  # They have their own tests.
METHODS.sort(key=lambda name: name.startswith("precoding/cell-"))  # Their channels take seconds.
NOT_OF_THE_METHOD = "-(small|shipped.*|paper|m128|adam)|wideband-(?=ls)"


def policy_of(name):
    return read_config(name)["model"]["init_args"]["policy"]


USUAL = list({policy_of(name)["class_path"]: name for name in reversed(METHODS)}.values())
TRAINED = [name for name in METHODS if "trainer" in read_config(name)]


def small_link(name):
    sizes = {"antennas": 4, "users": 2, "val_samples": 4, "test_samples": 5}
    if "subcarriers" in read_config(name)["data"].get("init_args", {}):
        sizes["array"] = "upa:1x2x2"
    if name.endswith("pipeline"):
        sizes["antennas"] = 16  # Enough to measure the noise.
    if name.startswith("precoding/cell-"):  # Its users have 4 antennas each.
        sizes |= {"antennas": 16, "array": "upa:1x8x2", "subcarriers": 24, "test_samples": 2}
    if name.endswith("gmm"):
        sizes["batch_size"] = 200
    return sizes


def steps_of(name):
    return 1 if name.endswith("gmm") else 3


def from_classes(name):
    """With no argument of the config's but those that describe the link."""
    config = yaml.safe_load(shipped_configs()[name].read_text("utf-8"))
    link = config["data"].get("init_args", {})
    link.pop("batch_size", None)
    task = import_class(config["model"]["class_path"])(
        import_class(policy_of(name)["class_path"])()
    )
    make_data = import_class(config["data"]["class_path"])
    return task, make_data(link=config.get("link"), **link | small_link(name))


@pytest.mark.parametrize("name", first_of_each_policy(METHODS))
def test_python_gives_what_the_command_gives(pagnn, name):
    flags = [f"--data.{key}={value}" for key, value in small_link(name).items()]
    flags += [f"--config={name}", "--trainer.enable_progress_bar=false", "--run.dir=run"]
    if name in TRAINED:
        pagnn("fit", *flags, f"--trainer.max_steps={steps_of(name)}", "--then_test")
    else:
        pagnn("test", *flags)
    (run,) = runs()[1]
    if not name.startswith("precoding/cell-"):
        assert run.data.params["method"] == re.sub(NOT_OF_THE_METHOD, "", name.partition("/")[2])

    seed_everything(0)
    task, data = from_classes(name) if name in USUAL else from_config(name, data=small_link(name))
    trainer = quiet_trainer(max_steps=steps_of(name))
    if name in TRAINED:
        trainer.fit(task, data)
        torch.testing.assert_close(task.policy.state_dict(), read_saved("run/last.ckpt").weights)
    (scores,) = trainer.test(task, data, verbose=False)
    assert task.baseline.key in scores
    recorded = {key: run.data.metrics[key] for key in scores}
    assert scores == pytest.approx(recorded, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("name", USUAL)
def test_a_class_has_the_defaults_of_its_usual_config(name):
    config, policy = read_config(name), import_class(policy_of(name)["class_path"])
    assert policy_of(name).get("init_args", {}).items() <= defaults_of(policy).items()
    if name in TRAINED:
        task = import_class(config["model"]["class_path"])(policy())
        assert task.usual_steps == config["trainer"]["max_steps"]
        assert task.learning_rate == config["model"]["init_args"].get("learning_rate", 0.01)
        assert task.optimizer_name == config["model"]["init_args"].get("optimizer", "adam")
        assert policy.recipe.batch_size == config["data"]["init_args"]["batch_size"]


@pytest.mark.parametrize("name", first_of_each_policy(METHODS))
def test_every_config_takes_a_step_in_bfloat16(name):
    task, data = from_config(name, data=small_link(name))
    trainer = quiet_trainer(max_steps=1, precision="bf16-mixed", limit_val_batches=0)
    if name in TRAINED:
        task.fit_to(data)
        before = {key: weight.clone() for key, weight in task.policy.state_dict().items()}
        trainer.fit(task, data)
        after = task.policy.state_dict()
        assert any(not torch.equal(before[key], after[key]) for key in before)
    (scores,) = trainer.test(task, data, verbose=False)
    assert 0 < scores[task.monitor.replace("val/", "test/")] < float("inf")


@pytest.mark.parametrize("task", ["estimation", "precoding"])
def test_the_papers_configs_stay_literal(task):
    built, data = from_config(f"{task}/pagnn-paper")
    built.fit_to(data)
    built.settle(data, built.usual_steps, None)
    first = built.policy.gnn[0]
    assert (first.over_antennas.directions, first.over_antennas.lag_window) == (128, None)
    assert first.norm is not None
    assert (built.learning_rate, built.weight_decay, data.batch_size) == (0.01, 0, 256)
