"""A user's random numbers and global settings stay theirs."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch

import pagnn_lightning as pagnn
from pagnn_lightning.data import CDL, PrecodingData, Urban
from pagnn_lightning.isolation import own_random_numbers
from pagnn_lightning.policies import PAGNNPrecoder
from pagnn_lightning.tasks import PrecodingTask
from pagnn_lightning.tasks.channels.throughput import deliveries
from tests.helpers import draw, quiet_trainer
from tests.links import needs_sionna

pytestmark = pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
POOL = {"train_users": 2, "val_users": 2, "test_users": 2}
# In a new process, so that each model is loaded, and Sionna is imported, for the first time.
FIRST_CALLS = """
import random, numpy as np, torch
import pagnn_lightning as pagnn
from pagnn_lightning.data import CDL, PrecodingData, Urban
from pagnn_lightning.tasks.channels.throughput import deliveries

def state():
    seeds = [*torch.cuda._lazy_seed_tracker.get_calls()]  # Those that await a GPU.
    return torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate(), seeds

def first_batch(source):
    link = PrecodingData(source=source(test_users=2), users=2, test_samples=1)
    return next(iter(link.fixed_set(2)))

torch.manual_seed(5)
srs, sinr, before = np.exp(1j * np.arange(96)).reshape(1, 16, 3, 2), torch.ones(1, 4, 2), state()
for number, call in enumerate([
    lambda: pagnn.estimate(srs, 0.1),
    lambda: pagnn.precode(srs, 0.1, 10, "pagnn-complex"),
    lambda: pagnn.load("pagnn", "precoding"),
    lambda: pagnn.ChannelTracker(noise_power=0.1).update(srs[0, ..., 0]),
    lambda: first_batch(CDL),
    lambda: first_batch(Urban),
    lambda: deliveries(sinr, sinr),
]):
    call()
    assert state() == before, number
"""


@needs_sionna
@pytest.mark.slow
def test_no_call_changes_a_users_random_numbers():
    done = subprocess.run([sys.executable, "-c", FIRST_CALLS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@needs_sionna
def test_drawing_a_pool_leaves_sionnas_own_generator_as_it_was():
    from sionna.phy import config

    def after(work):
        config.seed = 7
        work()
        return config.np_rng.random(), float(torch.rand((), generator=config.torch_rng("cpu")))

    assert after(lambda: draw("precoding", source=CDL(**POOL), users=2)) == after(lambda: None)


def test_gpus_that_are_not_in_use_are_neither_started_nor_warned_of(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda *_: pytest.fail("A GPU was started."))
    with warnings.catch_warnings(record=True) as caught, own_random_numbers():
        warnings.simplefilter("always")
    assert not caught


@pytest.mark.parametrize("users_seed", [7, None])
def test_a_pending_gpu_seed_survives_a_block_that_starts_and_seeds_the_gpu(monkeypatch, users_seed):
    """Sionna does both when it is imported. A generator on the CPU stands in for the GPU's."""
    gpu = torch.Generator()
    monkeypatch.setattr(torch.cuda, "default_generators", (gpu,))
    monkeypatch.setattr(torch.cuda, "_lazy_seed_tracker", type(torch.cuda._lazy_seed_tracker)())
    monkeypatch.setattr(torch.cuda.random, "device_count", lambda: 1)
    if users_seed:
        torch.cuda.manual_seed_all(users_seed)
    with own_random_numbers():
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
        gpu.manual_seed(1)
    assert gpu.initial_seed() != 1
    assert (gpu.initial_seed() == 7) == (users_seed == 7)


@needs_sionna
@pytest.mark.parametrize("source", [CDL, Urban])
def test_a_pool_is_the_same_under_autocast(source):
    link = {"users": 2, "antennas": 4}
    plain = draw("precoding", source=source(**POOL), **link).truth.channel
    with torch.autocast("cpu", torch.bfloat16):
        cast = draw("precoding", source=source(**POOL), **link).truth.channel
    assert torch.equal(cast, plain)


@pytest.mark.parametrize("model", ["adaptive", "pagnn-complex", "wiener"])
@pytest.mark.parametrize("link", [{}, {"subcarriers": 24, "antennas": 8}])
def test_answers_do_not_depend_on_the_default_type(model, link):
    srs = draw("precoding", 2, users=2, **link).observation.srs

    def answers():
        tracker = pagnn.ChannelTracker(noise_power=0.05)
        for sounding in srs[0].unbind(2):
            tracker.update(sounding)
        later = pagnn.estimate(srs, 0.05, model, horizon=int(model != "pagnn-complex"))
        return later, pagnn.precode(srs, 0.05, 10, model), tracker.precode(10)

    expected = answers()
    torch.set_default_dtype(torch.float64)
    try:
        found = answers()
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_a_plain_trainer_in_double_precision_is_told_what_to_use():
    data = PrecodingData(antennas=4, users=2, val_samples=2)
    with pytest.raises(pagnn.InputError, match=r"64-true would cast .* 32-true"):
        quiet_trainer(precision="64-true", max_steps=1).fit(PrecodingTask(PAGNNPrecoder()), data)


@needs_sionna
def test_link_adaptation_stays_on_the_cpu_whatever_sionnas_own_device(monkeypatch):
    """With a GPU visible, that is Sionna's default. A device without values stands in for it."""
    from sionna.phy import config

    sinr = torch.tensor(np.geomspace(0.5, 100, 24).reshape(2, 4, 3), dtype=torch.float32)
    expected = deliveries(sinr, sinr)
    monkeypatch.setattr(type(config), "device", property(lambda _: "meta"))
    torch.testing.assert_close(deliveries(sinr, sinr), expected)
