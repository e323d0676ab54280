"""Keeping this package's work apart from a user's global settings and random numbers."""

import logging
import os
import random
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy

import numpy as np
import torch


@contextmanager
def own_random_numbers() -> Iterator[None]:
    """Restore the random generators of torch and of Sionna when the block ends."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _own_sionna_generators(), torch.random.fork_rng(gpus), _own_pending_cuda_seed():
        yield


@contextmanager
def _own_pending_cuda_seed() -> Iterator[None]:
    """Keep the seeds that wait for a GPU's start, before which it has no state to be saved.

    The block may replace them. Or it may start the GPUs and then seed them itself, as Sionna does.
    """
    if torch.cuda.is_initialized():
        yield
        return
    tracker = torch.cuda._lazy_seed_tracker
    pending = deepcopy(vars(tracker))
    try:
        yield
    finally:
        vars(tracker).update(pending)
        if torch.cuda.is_initialized():
            torch.cuda.seed_all()  # A GPU without a pending seed would have had a random one.
            for set_seed, _ in filter(None, tracker.get_calls()):
                set_seed()


@contextmanager
def _own_sionna_generators() -> Iterator[None]:
    """Give Sionna copies of its seed and its generators, if it has been imported."""
    config = getattr(sys.modules.get("sionna.phy"), "config", None)
    state = vars(config) if config else {}
    originals = {name: value for name, value in state.items() if "rng" in name or "seed" in name}
    for name, value in originals.items():
        setattr(config, name, _copied(value))
    try:
        yield
    finally:
        for name, value in originals.items():
            setattr(config, name, value)


def _copied(value: object) -> object:
    """A copy of a seed, of a generator, or of a dict with a generator for each device."""
    if isinstance(value, dict):
        return {device: _copied(generator) for device, generator in value.items()}
    if isinstance(value, torch.Generator):
        return value.clone_state()
    return deepcopy(value)


@contextmanager
def own_precision() -> Iterator[None]:
    """Within the block, the default type is float32 and autocast is off."""
    with ExitStack() as stack:
        default_type = torch.get_default_dtype()
        if default_type != torch.float32:
            torch.set_default_dtype(torch.float32)
            stack.callback(torch.set_default_dtype, default_type)
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


@contextmanager
def own_lightning_state() -> Iterator[None]:
    """Undo LightningCLI's seeding, logging settings and warning filters when the block ends."""
    environment = dict(os.environ)
    python_state, numpy_state = random.getstate(), np.random.get_state()
    loggers = [logging.getLogger(f"lightning{part}") for part in ("", ".fabric", ".pytorch")]
    settings = [(logger.handlers, logger.propagate) for logger in loggers]
    try:
        with own_random_numbers(), own_precision(), warnings.catch_warnings():
            yield
    finally:
        for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
            os.environ.pop(name, None)
            if name in environment:
                os.environ[name] = environment[name]
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        for logger, (handlers, propagate) in zip(loggers, settings, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
