"""Small inputs for `estimate` and `precode`, made with NumPy alone."""

import contextlib
import warnings
from functools import partial
from unittest import mock

import numpy as np

import pagnn_lightning as pagnn
from pagnn_lightning.solvers import toeplitz


def normal(random, *shape):
    return (random.standard_normal((*shape, 2)) @ [1, 1j]) / np.sqrt(2)


def link(samples=6, antennas=16, users=3, subframes=2, subcarriers=0, **others):
    """SRS of six paths a user. `panels` repeats the array with other gains."""
    random = np.random.default_rng(others.get("seed", 0))
    panels, rows = others.get("panels", 1), others.get("rows", 1)
    across, up, heading, delay = random.uniform(-1, 1, (4, samples, users, 6, 1))
    row, column = np.divmod(np.arange(antennas), antennas // rows)
    channel = np.einsum(
        "skpq,skpn,skpt,skpf->sqnktf",
        normal(random, samples, users, 6, panels) / np.sqrt(6),
        np.exp(1j * np.pi * (0.8 * across * column + 0.3 * up * row)),
        np.exp(2j * np.pi * others.get("doppler", 0.097) * np.sin(2 * heading) * range(subframes)),
        np.exp(-0.1j * np.pi * (1 + delay) * np.arange(subcarriers or 1)),
    ).reshape(samples, panels * antennas, users, subframes, -1)
    srs = channel + np.sqrt(others.get("noise", 0.05)) * normal(random, *channel.shape)
    return (srs if subcarriers else srs[..., 0]).astype(np.complex64)


def band(**others):
    return link(**{"samples": 2, "antennas": 8, "subcarriers": 24} | others)


def turned(srs, phases):
    return srs * np.exp(1j * phases).reshape(*phases.shape, *[1] * (srs.ndim - 4))


RANDOM = np.random.default_rng(1)
LOUD = np.array([1, 30])[np.arange(24) % 2, None, None, None]
JUMPS = RANDOM.uniform(0, 6, (6, 1, 3, 4))
ORDER, SHUFFLE = RANDOM.permutation(16), RANDOM.permutation(24)
INPUTS = {
    "plain": (link, {}),
    "given noise": (link, {"noise_power": 0.05}),
    "varying gain": (lambda: link(24, 32) * LOUD, {}),
    "no floor": (lambda: normal(np.random.default_rng(2), 6, 16, 3, 2), {}),
    "fast": (partial(link, 30, doppler=0.25), {}),
    "wrong speed": (partial(link, 30, doppler=0.0), {"max_doppler_hz": 150}),
    "offset": (lambda: turned(link(30, subframes=3), 0.9 * np.arange(3).reshape(1, 1, 1, 3)), {}),
    "jumps": (lambda: turned(link(subframes=4, doppler=0.02), JUMPS), {}),
    "spacing": (link, {"spacing_wavelengths": 0.7, "noise_power": 0.05}),
    "polarised": (partial(link, rows=2, panels=2), {"array": "upa:2x8x2"}),
    "band": (band, {}),
    "few subcarriers": (partial(band, subcarriers=6, antennas=16), {"noise_power": 0.05}),
    "shuffled subcarriers": (lambda: band(antennas=16)[..., SHUFFLE], {}),
    "shuffled ports": (lambda: band(antennas=16, subcarriers=48, noise=0.001)[:, ORDER], {}),
}


def outcome(work):
    """Its arrays, its warnings and its error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, error = work(), None
        except pagnn.InputError as refusal:
            result, error = (), str(refusal)
    arrays = result if isinstance(result, tuple) else (result,)
    said = [str(each.message) for each in caught if each.category is pagnn.OutOfRangeWarning]
    return arrays, said, error


@contextlib.contextmanager
def converged():
    """Run each solve to its end. Where one stops early, rounding moves its result by percents."""
    solve = toeplitz._conjugate_gradients

    def to_the_end(response, inverse, target, grid, present, tolerance, *others):
        return solve(response, inverse, target, grid, present, 0 * tolerance + 1e-8, *others)

    with mock.patch.multiple(toeplitz, _conjugate_gradients=to_the_end, MAX_ITERATIONS=2000):
        yield
