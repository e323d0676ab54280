import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import torch

import pagnn_lightning as pagnn
from pagnn_lightning import InputError, OutOfRangeWarning, policies
from pagnn_lightning.checkpoints.saved import read_saved
from pagnn_lightning.checkpoints.trust import build_policy
from pagnn_lightning.receiver import read
from pagnn_lightning.solvers.wmmse import rzf, wmmse
from tests.helpers import TINY, draw, mismatch

ESTIMATORS = ["adaptive", "pagnn", "ls", "lmmse", "sample-lmmse", "omp"]
PRECODERS = ["adaptive", "pagnn", "wmmse-outdated", "wiener", "wmmse", "rzf"]
MODELS = [("estimation", name) for name in ESTIMATORS] + [("precoding", name) for name in PRECODERS]


def call(task, srs, noise_power, model, **options):
    if task == "estimation":
        return pagnn.estimate(srs, noise_power, model, **options)
    return pagnn.precode(srs, noise_power, 10, model, **options)


def observed(task, samples=6):
    seen = draw(task, samples, users=8).observation
    return seen.srs, seen.noise_power


@pytest.mark.filterwarnings("error::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize("scale", [1e-6, 1e-20, 1e6])
@pytest.mark.parametrize(("task", "model"), MODELS)
def test_scale_carries_to_an_estimate_and_not_to_a_precoder(task, model, scale):
    srs, noise_power = observed(task)
    plain = call(task, srs, noise_power, model)
    scaled = call(task, scale * srs, scale**2 * noise_power, model)
    assert mismatch(scaled / (scale if task == "estimation" else 1), plain) < 2e-3


@pytest.mark.parametrize(("task", "model"), MODELS)
def test_chunks_do_not_change_the_result(task, model, monkeypatch):
    srs, noise_power = observed(task)
    whole = call(task, srs, noise_power, model)
    monkeypatch.setattr(read, "CHUNK_ENTRIES", 1)
    monkeypatch.setattr("pagnn_lightning.policies.adaptive.predictor.CPU_MATRIX_ENTRIES", 3000)
    assert mismatch(call(task, srs, noise_power, model), whole) < 2e-3


@pytest.mark.parametrize(("task", "model"), MODELS)
def test_silent_users_get_nothing_and_the_others_stay_finite(task, model):
    srs, noise_power = observed(task)
    srs[0] = srs[:, :, 2] = 0
    result = call(task, srs, noise_power, model)
    assert not result[0].any()
    assert not result[:, :, 2].any()
    assert result[1:, :, 3].any()
    assert result.isfinite().all()
    if task == "precoding":
        torch.testing.assert_close(result[1:].norm(dim=(1, 2)), torch.ones(5))


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize("noise_power", [0, 1e-8, 1e4])
@pytest.mark.parametrize(("task", "model"), MODELS)
def test_extreme_noise_powers_give_a_finite_result(task, model, noise_power):
    srs, _ = observed(task, 2)
    result = call(task, srs, noise_power, model)
    assert result.isfinite().all()
    if task == "estimation" and model != "pagnn" and noise_power < 1:
        assert mismatch(result, srs) < 0.01


@pytest.mark.parametrize("shape", [(5, 8), (5, 8, 3), (5, 8, 3, 2), (0, 8, 3)])
@pytest.mark.parametrize("dtype", ["c8", "c16", ">c16"])
def test_type_shape_and_precision_follow_the_input(shape, dtype):
    srs = np.asfortranarray(torch.randn(shape, dtype=torch.cdouble).numpy().astype(dtype))
    before, native = srs.copy(), np.dtype(dtype).newbyteorder("=")
    estimate, precoder = pagnn.estimate(srs, 0.1, "lmmse"), pagnn.precode(srs, 0.1, 10, "rzf")
    assert (type(estimate), estimate.shape, estimate.dtype) == (np.ndarray, shape, native)
    assert (precoder.shape, precoder.dtype) == ((*shape, 1)[:3], native)
    np.testing.assert_array_equal(srs, before)
    tensor = torch.from_numpy(srs.astype(native)).requires_grad_()
    torch.testing.assert_close(pagnn.estimate(tensor, 0.1, "lmmse"), torch.from_numpy(estimate))


def test_names_run_the_same_policies_as_the_tasks():
    seen = draw("precoding").observation
    expected = {
        "wiener": policies.WienerPrecoder()(seen),
        "wmmse-outdated": policies.OutdatedWMMSEPrecoder()(seen),
        "wmmse": wmmse(seen.srs[..., -1], 0.1),
        "rzf": rzf(seen.srs[..., -1], 0.1),
    }
    for name, precoder in expected.items():
        told = {"channel_power": 1, "max_doppler_hz": seen.doppler / seen.subframe_s}
        assert mismatch(pagnn.precode(seen.srs, 0.05, 10, name, **told), precoder) < 1e-4


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
def test_a_checkpoint_is_a_model_and_is_read_again_when_it_changes(request):
    command, seen = (
        request.getfixturevalue("pagnn"),
        draw("estimation", antennas=4, spacing_wavelengths=0.7).observation,
    )
    for steps in (4, 8):
        command(
            "fit",
            "--config=estimation/pagnn",
            *TINY,
            f"--trainer.max_steps={steps}",
            "--data.spacing_wavelengths=0.7",
            "--run.dir=run",
        )
        expected = build_policy(read_saved("run/last.ckpt"))(seen).detach()
        assert (
            mismatch(pagnn.estimate(seen.srs, 0.1, "run/last.ckpt", channel_power=1), expected)
            < 1e-5
        )
    with pytest.raises(InputError, match="trained for estimation, not for precoding"):
        pagnn.precode(seen.srs, 0.1, 10, "run/last.ckpt")


@pytest.mark.filterwarnings("ignore:The stated noise power")
def test_memory_beyond_input_and_output_does_not_grow():
    def extra(samples):
        srs = np.ones((samples, 64), np.complex64)
        tracemalloc.start()
        pagnn.estimate(srs, 0.1, "lmmse")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - srs.nbytes

    # Python 3.11 keeps up to 2,000 freed tuples of 20 entries, which is an Observation's count.
    assert extra(40_000) < 1.2 * extra(4000) + 2000 * sys.getsizeof((0,) * 20)


def test_it_imports_nothing_that_only_training_or_files_need():
    code = (
        "import sys, numpy, pagnn_lightning as p; srs = numpy.ones((1, 16, 2, 2), complex);"
        "p.estimate(srs, 0.1); p.precode(srs, 0.1, 10); p.estimate(srs, 0.1, 'pagnn-complex');"
        "print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pagnn_lightning.receiver.api" in modules
    assert not {"mlflow", "lightning", "jsonargparse", "pagnn_lightning.cli"} & set(modules)
    assert not {"pandas", "sympy", "torch._dynamo"} & set(modules)  # Each is slow to import.


@pytest.mark.filterwarnings("ignore:The stated noise power", "ignore:The Doppler shift can't")
def test_input_outside_the_trained_range_is_warned_of_at_the_callers_line():
    with pytest.warns(OutOfRangeWarning, match=r"antennas 6 to 1024 \(given 2\)") as caught:
        pagnn.estimate(np.ones((1, 2), complex), 0.1)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(OutOfRangeWarning, match=r"downlink SNR in dB 0 to 30 \(given 45\)"):
        pagnn.precode(np.ones((1, 8, 20), complex), 0.1, 45)


def test_a_noise_power_in_the_wrong_units_is_warned_of():
    with pytest.warns(OutOfRangeWarning, match="own units"):
        pagnn.estimate(np.full((10, 8), 1e-6j), 0.1, "lmmse")


NAN_AT_1_2 = np.where(np.arange(12).reshape(3, 4) == 6, np.nan, 1j)
ONES = np.ones((2, 4, 2, 3), complex)
LINE = [[0, y, 0] for y in (0, 0.3, 1, 2)]


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: pagnn.estimate(ONES.real, 0.1), "must be complex"),
        (lambda: pagnn.estimate(ONES[0, :, 0, 0], 0.1), r"shape is \[4\]"),
        (lambda: pagnn.estimate(NAN_AT_1_2, 0.1), r"index \[1, 2\]"),
        (lambda: pagnn.estimate(ONES, -1), "noise_power must be at least 0"),
        (lambda: pagnn.estimate(ONES, 0.1, "mmse"), "Unknown model 'mmse'.*lmmse"),
        (lambda: pagnn.estimate(ONES, 0.1, "ls", return_variance=True), "no error variance"),
        (lambda: pagnn.estimate(ONES, 0.1, array="upa:2x3"), "6 antennas"),
        (lambda: pagnn.estimate(ONES, 0.1, array=LINE), "pagnn fit --config estimation/pagnn"),
        (lambda: pagnn.precode(ONES, 0.1, 10, "pagnn"), "pagnn fit .* --data.subframes 3"),
        (lambda: pagnn.precode(np.ones((1, 2048, 1, 2), complex), 0.1, 10), "2,048.*pagnn fit"),
        (lambda: pagnn.estimate(np.broadcast_to(1j, (1, 10**9)), 0.1), "at most 4,096"),
    ],
)
@pytest.mark.filterwarnings("ignore:The stated noise power")
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
