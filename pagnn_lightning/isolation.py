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
    """Meanwhile, seeding or drawing leaves the generators of torch and of Sionna as they were."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    # Seeding a GPU that is not yet in use is put off until it is, so that is taken back instead.
    pending = deepcopy(vars(torch.cuda._lazy_seed_tracker))
    sionna = getattr(sys.modules.get("sionna.phy"), "config", None)
    own = {
        key: value
        for key, value in (vars(sionna) if sionna else {}).items()
        if "rng" in key or "seed" in key
    }
    for key, value in own.items():
        copies = (
            {k: _cloned(v) for k, v in value.items()}
            if isinstance(value, dict)
            else deepcopy(value)
        )
        setattr(sionna, key, copies)
    with torch.random.fork_rng(gpus):
        try:
            yield
        finally:
            if not torch.cuda.is_initialized():
                vars(torch.cuda._lazy_seed_tracker).update(pending)
            for key, value in own.items():
                setattr(sionna, key, value)


@contextmanager
def own_precision() -> Iterator[None]:
    """Meanwhile, the default type is float32 and autocast is off."""
    with ExitStack() as stack:
        if (default := torch.get_default_dtype()) != torch.float32:
            torch.set_default_dtype(torch.float32)
            stack.callback(torch.set_default_dtype, default)
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def _cloned(generator: torch.Generator | None) -> torch.Generator | None:
    return generator and generator.clone_state()


@contextmanager
def own_lightning_state() -> Iterator[None]:
    """Meanwhile, LightningCLI may seed everything and quieten Lightning. All that is undone."""
    environment, python, numpy = dict(os.environ), random.getstate(), np.random.get_state()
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
        random.setstate(python)
        np.random.set_state(numpy)
        for logger, (handlers, propagate) in zip(loggers, settings, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
