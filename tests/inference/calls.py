"""Calls of `estimate`, `precode`, the file commands and the policies, made with NumPy alone.

Run this file with a release on the path to print what that release answers, or with the argument
`wideband` its results with subcarriers, in the form that any processor repeats.
"""

import contextlib
import io
import json
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import pagnn_lightning as pagnn
from pagnn_lightning import policies
from pagnn_lightning.cli.main import main
from pagnn_lightning.radio import Axis, DualPolarizedArray, UniformArray
from pagnn_lightning.solvers import toeplitz

PROJECTIONS = 4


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


def without(srs, index, value=0):
    srs = srs.copy()
    srs[index] = value
    return srs


class Shrink(policies.Estimator):
    modelled_axes = (Axis.ANTENNA,)

    def forward(self, observation):
        return observation.srs / (1 + observation.noise_power) + observation.srs.mean(1, True)


class LessTheOthers(policies.LMMSEEstimator):
    """It is given whole observations, though its base is not."""

    def forward(self, observation):
        return super().forward(observation) - 0.1 * observation.srs.mean(Axis.USER, True)


class Conjugate(policies.Precoder):
    def forward(self, observation):
        return 3 * observation.srs[..., -1] + observation.doppler * observation.srs[..., 0]


ALL = slice(None)
RANDOM = np.random.default_rng(1)
COMB = (np.arange(24) - np.arange(3)[:, None]) % 2 == 0
NOISES = np.array([[0.02, 0.05, 0.3]]) * np.array([1, 1, 4, 1, 9, 1])[:, None]
LOUD = np.array([1, 30])[np.arange(24) % 2, None, None, None]
JUMPS = RANDOM.uniform(0, 6, (6, 1, 3, 4))
ORDER, SHUFFLE = RANDOM.permutation(16), RANDOM.permutation(24)
RING = [[np.cos(k), np.sin(k), 0] for k in range(16)]
INPUTS = {
    "plain": (link, {}),
    "given noise": (link, {"noise_power": 0.05}),
    "given powers": (link, {"noise_power": 0.05, "channel_power": 1, "max_doppler_hz": 90}),
    "scaled": (lambda: 1e-30 * link().astype(complex), {}),
    "tensor": (lambda: torch.from_numpy(link()), {}),
    "two axes": (lambda: link()[:, :, 0, 0], {}),
    "one subframe": (partial(link, subframes=1), {}),
    "no samples": (lambda: link()[:0], {"noise_power": 0.1}),
    "all zero": (lambda: 0 * link(), {}),
    "silent user": (lambda: without(link(), (0, ALL, 1)), {}),
    "noise of each sample": (link, {"noise_power": NOISES[:, 1]}),
    "noise of each user": (
        partial(link, noise=NOISES[:, None, :, None, None]),
        {"noise_power": NOISES},
    ),
    "varying gain": (lambda: link(24, 32) * LOUD, {}),
    "overstated noise": (partial(link, 20, 32), {"noise_power": 0.5}),
    "understated noise": (partial(link, 20, 32), {"noise_power": 0.002}),
    "noise above the power": (link, {"noise_power": 50}),
    "no floor": (lambda: normal(np.random.default_rng(2), 6, 16, 3, 2), {}),
    "fast": (partial(link, 30, doppler=0.25), {}),
    "wrong speed": (partial(link, 30, doppler=0.0), {"max_doppler_hz": 150}),
    "long period": (link, {"subframe_s": 0.005}),
    "offset": (lambda: turned(link(30, subframes=3), 0.9 * np.arange(3).reshape(1, 1, 1, 3)), {}),
    "jumps": (lambda: turned(link(subframes=4, doppler=0.02), JUMPS), {}),
    "panel": (partial(link, rows=4), {"array": "upa:4x4", "noise_power": 0.05}),
    "spacing": (link, {"spacing_wavelengths": 0.7, "noise_power": 0.05}),
    "positions": (link, {"array": RING, "noise_power": 0.05}),
    "polarised": (partial(link, rows=2, panels=2), {"array": "upa:2x8x2"}),
    "polarised users": (
        partial(link, rows=2, panels=2),
        {"array": "upa:2x8x2", "noise_power": NOISES},
    ),
    "NaN": (lambda: without(link(), (2, 3, 1, 0), np.nan), {}),
    "real": (lambda: link().real, {}),
    "band": (band, {}),
    "band, given": (band, {"noise_power": 0.05, "max_doppler_hz": 97}),
    "band, users' noise": (band, {"noise_power": NOISES[1:3]}),
    "band, varying gain": (lambda: band(samples=8, antennas=32) * LOUD[:8, None], {}),
    "comb": (lambda: np.where(COMB[:, None], band(), np.nan), {"sounded": COMB}),
    "comb, varying gain": (
        lambda: band(samples=8, antennas=32) * LOUD[:8, None],
        {"sounded": COMB},
    ),
    "guard band": (lambda: without(band(), (..., slice(20, None))), {}),
    "few subcarriers": (partial(band, subcarriers=6, antennas=16), {"noise_power": 0.05}),
    "shuffled subcarriers": (lambda: band(antennas=16)[..., SHUFFLE], {}),
    "shuffled, given noise": (lambda: band(antennas=16)[..., SHUFFLE], {"noise_power": 0.05}),
    "shuffled ports": (lambda: band(antennas=16, subcarriers=48, noise=0.001)[:, ORDER], {}),
    "unknown array": (band, {"array": "unknown"}),
    "polarised band": (partial(band, rows=2, panels=2), {"array": "upa:2x4x2"}),
    "band with jumps": (lambda: turned(band(subframes=4, doppler=0.02), JUMPS[:2]), {}),
}
SOME = ["plain", "noise of each user", "jumps", "polarised", "polarised users", "band", "comb"]
SOME += ["band, users' noise", "comb, varying gain"]
OTHER_MODELS = {
    "estimate": ["ls", "lmmse", "sample-lmmse", "omp", "pagnn", Shrink, LessTheOthers],
    "predict": ["wiener", "autoregressive", "lmmse"],
    "precode": ["wmmse", "rzf", "wiener", "wmmse-outdated", "pagnn", "autoregressive", Conjugate],
}
OTHER_MODELS["estimate"] += ["threshold", "user-lmmse", policies.CellLMMSEEstimator]
OTHER_MODELS["predict"] += [policies.WidebandWienerPredictor]
OTHER_MODELS["precode"] += ["adaptive-small", policies.WidebandWienerPrecoder]
JOBS = {
    "estimate": pagnn.estimate,
    "variance": partial(pagnn.estimate, return_variance=True),
    "predict": partial(pagnn.estimate, horizon=2),
    "predict with variance": partial(pagnn.estimate, horizon=1, return_variance=True),
    "precode": partial(pagnn.precode, downlink_snr_db=10),
}


def call(job, name, model="adaptive", **more):
    make, options = INPUTS[name]
    srs = make()
    if job == "precode" and srs.ndim == 5:
        more = {"subcarrier_group": 5} | more
    return JOBS[job](srs, model=model if isinstance(model, str) else model(), **options | more)


def command(verb, make, *flags):
    """The file that it writes. What it says on its error stream counts as warnings."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("in.npy", make())
        np.save("noise.npy", NOISES)
        np.save("tones.npy", np.linspace(0.03, 0.1, 24) * np.ones((2, 1, 1, 1, 1)))
        said, more = io.StringIO(), ["--downlink-snr-db=10"] * (verb == "precode")
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(said):
            main([verb, "in.npy", "--output=out.npy", *more, *flags])
        result = np.load("out.npy") if Path("out.npy").exists() else ()
    for line in said.getvalue().splitlines():
        warnings.warn(line, pagnn.OutOfRangeWarning, stacklevel=1)
    return result


WIDE = "--axes=sample,antenna,user,subframe,subcarrier"
FILES = {
    "plain": (link,),
    "snr": (link, "--snr-db=13", "--horizon=1", "--max-doppler-hz=50", "--subframe-s=0.002"),
    "noise file": (link, "--noise-power=noise.npy"),
    "other order": (lambda: link().T, "--axes=subframe,user,antenna,sample", "--model=wiener"),
    "vertical": (partial(link, rows=2), "--array=upa:8x2", "--upa-order=vertical", "--snr-db=13"),
    "three polarisations": (
        lambda: link(panels=3).reshape(6, 3, 16, 3, 2),
        "--axes=sample,polarization,antenna,user,subframe",
        "--noise-power=noise.npy",
    ),
    "band": (band, WIDE),
    "band of a narrowband model": (band, WIDE, "--model=wiener", "--horizon=1"),
    "comb": (band, WIDE, "--sounded=0::2"),
    "unused subcarriers": (lambda: without(band(), (..., slice(3)), np.nan), WIDE),
    "noise of each subcarrier": (
        lambda: without(band(), (..., slice(3)), np.nan),
        WIDE,
        "--noise-power=tones.npy",
    ),
    "shuffled": (lambda: band(antennas=16)[..., SHUFFLE], WIDE),
    "sionna": (
        lambda: band()[:, :, :, None, None].transpose(0, 3, 1, 2, 4, 5, 6),
        "--layout=sionna",
        "--axes=sample,rx,antenna,user,tx,time,subcarrier",
    ),
}


def by_policy(task, wideband, srs, polarised, how):
    """A shipped policy or one of the above, called as a module."""
    policy = pagnn.load("adaptive", task, wideband=wideband) if isinstance(task, str) else task()
    srs = torch.from_numpy(srs())
    array = UniformArray(srs.shape[1] // (1 + polarised))
    seen = policies.Observation(srs, 0.05, array, doppler=0.1, horizon=2, subcarrier_group=5)
    seen = replace(seen, array=DualPolarizedArray(array)) if polarised else seen
    seen = replace(seen, sounded=torch.from_numpy(COMB)) if srs.ndim == 5 else seen
    with torch.no_grad():
        result = getattr(policy, how)(seen)
    return result if torch.is_tensor(result) else tuple(vars(result).values())[:2]


def all_calls():
    calls = {f"{job}: {name}": partial(call, job, name) for job in JOBS for name in INPUTS}
    for job, models in OTHER_MODELS.items():
        for model in models:
            label = getattr(model, "__name__", model)
            calls |= {f"{job} by {label}: {n}": partial(call, job, n, model) for n in SOME}
    calls["precode: transposed"] = partial(call, "precode", "plain", convention="transpose")
    calls["precode: each subcarrier"] = partial(call, "precode", "comb", subcarrier_group=1)
    calls["precode: group of none"] = partial(call, "precode", "plain", subcarrier_group=2)
    calls["variance by ls"] = partial(call, "variance", "plain", "ls")
    calls["precode by outdated RZF"] = partial(
        call, "precode", "band", policies.OutdatedRZFPrecoder
    )
    for verb in ("estimate", "precode"):
        calls |= {f"pagnn {verb}: {n}": partial(command, verb, *f) for n, f in FILES.items()}
    calls["pagnn precode: groups"] = partial(command, "precode", band, WIDE, "--subcarrier-group=7")
    ways = {
        ("estimation", False): ["__call__", "decide", "belief"],
        ("estimation", True): ["__call__", "posterior", "belief"],
        ("precoding", False): ["__call__", "decide"],
        ("precoding", True): ["__call__", "decide", "posterior"],
        (Shrink, False): ["__call__", "forward"],
        (LessTheOthers, False): ["__call__"],
        (Conjugate, False): ["__call__", "decide"],
    }
    for (task, wideband), hows in ways.items():
        for how in hows:
            for srs in (link, band):
                for polarised in (False, True):
                    label = f"{getattr(task, '__name__', task)}, {wideband=}, {polarised=}"
                    work = partial(by_policy, task, wideband, srs, polarised, how)
                    if srs is band or not wideband:
                        calls[f"{how} on a {srs.__name__}: {label}"] = work
    return calls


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


def wideband_outcome(name, work):
    """With converged solves, and precoders as magnitudes, since a group's beam has any phase."""
    with converged():
        arrays, said, error = outcome(work)
    return [abs(values) if "precod" in name else values for values in arrays], said, error


def digest(values):
    """Its kind, and its products with some fixed random vectors, which any change would move."""
    kind = f"{values.dtype} {list(values.shape)}"
    values = np.asarray(
        values.resolve_conj() if torch.is_tensor(values) else values, complex
    ).ravel()
    gaps, values = int(np.isnan(values).sum()), np.nan_to_num(values)
    products = normal(np.random.default_rng(3), PROJECTIONS, len(values)) @ values
    numbers = [np.linalg.norm(values), *products.real, *products.imag]
    return [kind, gaps, [float(f"{number:.6g}") for number in numbers]]


if __name__ == "__main__":
    lines = []
    for name, work in all_calls().items():
        arrays, said, error = outcome(work)
        answer = [[*map(digest, arrays)], said, error]
        if "wideband" in sys.argv:
            is_wideband = arrays and arrays[0].ndim > (3 if "precod" in name else 4)
            answer = is_wideband and [*map(digest, wideband_outcome(name, work)[0])]
        lines += [f"{json.dumps(name)}: {json.dumps(answer)}"] * bool(answer)
    print("{", ",\n".join(lines), "}", sep="\n")
