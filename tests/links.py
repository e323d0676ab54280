"""What the tests of wideband links share."""

from importlib.util import find_spec

import numpy as np
import pytest
import torch

from pagnn_lightning import policies
from pagnn_lightning.radio import wideband_sum_rate
from tests.helpers import draw

needs_sionna = pytest.mark.skipif(not find_spec("sionna"), reason="needs the extra cdl")
LINK = {"array": "upa:2x4x2", "subcarriers": 48, "subcarrier_spacing_hz": 120e3}
NETWORK = {"subframes": 2, "width": 8, "layers": 2}
PRECODERS = {
    "adaptive": lambda: policies.WidebandAdaptivePrecoder(width=4),
    "wiener": policies.WidebandWienerPrecoder,
    "autoregressive": policies.AutoregressivePrecoder,
    "rzf-outdated": policies.OutdatedRZFPrecoder,
    "pagnn": lambda: policies.WidebandPAGNNPrecoder(**NETWORK, skip=True),
    "gnn-2d": lambda: policies.WidebandGNN2DPrecoder(**NETWORK),
    "narrowband adaptive": lambda: policies.AdaptivePrecoder(2, width=4),
    "narrowband pagnn": lambda: policies.PAGNNPrecoder(**NETWORK),
}


def wideband(samples=3, **settings):
    """A batch on a small dual-polarised panel."""
    return draw("estimation", samples, **LINK | settings)


def arrays(samples=8, **settings):
    """The SRS and the channel of such a batch."""
    batch = wideband(samples, **settings)
    return batch.observation.srs.numpy(), batch.truth.channel.numpy()


def nmse_db(channel, estimate):
    channel, estimate = (np.asarray(torch.as_tensor(part).detach()) for part in (channel, estimate))
    return 10 * np.log10(np.mean(abs(channel - estimate) ** 2) / np.mean(abs(channel) ** 2))


def grouped(samples=6, **settings):
    return draw("precoding", samples, **LINK | {"users": 4, "subcarrier_group": 4} | settings)


def rate(batch, precoder):
    return float(wideband_sum_rate(batch.truth.channel, torch.as_tensor(precoder), 0.1).mean())
