"""The commands on files with subcarriers."""

import numpy as np
import pytest
import scipy.io

import pagnn_lightning as pagnn
from pagnn_lightning import precode
from tests.helpers import TINY, draw, runs
from tests.links import LINK, arrays, grouped

PANEL = "upa:2x4x2"


def one_by_one(srs, noise_power, **options):
    """With each subcarrier as a sample."""
    samples = np.moveaxis(srs, -1, 1)
    estimate = pagnn.estimate(samples.reshape(-1, *samples.shape[2:]), noise_power, **options)
    return np.moveaxis(estimate.reshape(samples.shape), 1, -1)


ARRAY = LINK["array"]


FRAME = {"subframes": 2, "horizon": 2}


def test_a_file_with_subcarriers_gives_what_the_function_gives(pagnn):
    from pagnn_lightning import estimate

    srs, _ = arrays(users=2)
    srs[..., 0] = 0
    expected = estimate(srs, 0.1, array=PANEL)

    def stored(values):
        """As subcarrier, sample, row, column, user, polarisation."""
        return values[:, :, :, 0].reshape(8, 2, 2, 4, 2, 48).transpose(5, 0, 2, 3, 4, 1).copy()

    saved = stored(srs)
    saved[0] = np.nan
    scipy.io.savemat(
        "r.mat", {"r": saved, "noise": np.full((8, 1), 0.1), "used": np.arange(48) > 0}
    )
    common = ["r.mat", "--axes=subcarrier,sample,row,column,user,pol", "--output=h.npy"]
    assert "estimated together" in pagnn("estimate", *common, "--noise-power=noise").out
    assert np.isnan(np.load("h.npy")[0]).all()
    np.testing.assert_allclose(np.load("h.npy")[1:], stored(expected)[1:], atol=1e-4)

    filled = estimate(srs, 0.1, array=PANEL, sounded=np.arange(48) > 0)
    np.save("used.npy", np.arange(48) > 0)
    for mask in ("1:", "1,2:48", "used", "used.npy"):
        pagnn("estimate", *common, "--noise-power=0.1", f"--sounded={mask}", f"--array={PANEL}")
        np.testing.assert_allclose(np.load("h.npy"), stored(filled), atol=1e-4)
    pagnn("estimate", *common, "--sounded=48", check=False).assert_refused("48 subcarriers")


def test_a_file_beyond_the_limits_or_with_a_noise_for_each_subcarrier_goes_one_by_one(pagnn):
    srs = arrays(2, array="ula", antennas=8)[0]
    np.save("r.npy", srs[:, :, 0, 0])
    np.save("noise.npy", noise := np.random.default_rng(0).uniform(0.09, 0.11, (2, 48)))
    common = ["r.npy", "--axes=sample,antenna,subcarrier", "--output=h.npy"]
    pagnn("estimate", *common, "--noise-power=noise.npy")
    expected = one_by_one(srs, noise.ravel())[:, :, 0, 0]
    np.testing.assert_allclose(np.load("h.npy"), expected, atol=1e-4)

    np.save("r.npy", np.tile(srs[:1, :, 0, 0], 86))
    assert "at most 4,096" in pagnn("estimate", *common, "--noise-power=0.1").err


def test_a_wideband_checkpoint_trains_tests_and_estimates_on_its_own_array(pagnn):
    small = [*TINY[1:], "--data.array=upa:1x4x2", "--data.subcarriers=12", "--data.comb=2"]
    pagnn("fit", "--config=estimation/wideband-pagnn", *small, "--then_test", "--run.dir=run")
    pagnn("test", "--config=estimation/wideband-adaptive", "--weights=adaptive", *small)
    trained, shipped = (run.data for run in runs()[1])
    assert [trained.params[key] for key in ("array", "subcarriers", "comb")] == [
        "upa:1x4x2",
        "12",
        "2",
    ]
    assert shipped.params["method"] == "wideband-adaptive"
    assert shipped.metrics["test/mse"] < trained.metrics["test/mse"]

    np.save("r.npy", arrays(array="upa:1x4x2", subcarriers=12)[0])
    axes = "--axes=sample,antenna,user,subframe,subcarrier"
    done = pagnn(
        "estimate", "r.npy", axes, "--model=run/best.ckpt", "--snr-db=10", "--output=h.npy"
    )
    assert ("upa:1x4x2" in done.out, done.err) == (True, "")


@pytest.mark.parametrize("model", ["adaptive", "rzf"])
def test_the_command_precodes_as_the_function_does(pagnn, model):
    srs = grouped(3).observation.srs.numpy()
    srs[..., 1::2] = np.nan
    np.save("srs.npy", srs.T)
    flags = ["--axes=subcarrier,subframe,user,antenna,sample", f"--array={ARRAY}", "--sounded=0::2"]
    flags += ["--subcarrier-group=8", "--noise-power=0.05", "--downlink-snr-db=10"]
    pagnn("precode", "srs.npy", *flags, f"--model={model}", "--output=v.npy")
    options = {"array": ARRAY, "sounded": np.arange(48) % 2 == 0, "subcarrier_group": 8}
    np.testing.assert_allclose(
        np.load("v.npy").T, precode(srs, 0.05, 10, model, **options), atol=2e-3
    )


@pytest.mark.parametrize("link", [{"antennas": 16, "array": "ula"}, LINK], ids=str)
def test_the_command_predicts_as_the_function_does(pagnn, link):
    from pagnn_lightning import estimate

    srs = draw("estimation", 20, **link, **FRAME).observation.srs.numpy()
    axes = ["sample", "antenna", "user", "subframe", "subcarrier"][: srs.ndim]
    np.save("srs.npy", srs.T)
    flags = [f"--axes={','.join(axes[::-1])}", f"--array={link['array']}", "--noise-power=0.1"]
    assert (
        "\nhorizon         2 "
        in pagnn("estimate", "srs.npy", *flags, "--horizon=2", "--output=h.npy").out
    )
    expected = estimate(srs, 0.1, array=link["array"], horizon=2)
    np.testing.assert_allclose(np.load("h.npy").T, expected, atol=1e-3)
