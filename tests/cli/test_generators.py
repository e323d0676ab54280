"""``--layout``, against each generator's own code."""

import math

import numpy as np
import pytest
import scipy.io
import torch

import pagnn_lightning
from pagnn_lightning.data import ChannelFile, EstimationData
from pagnn_lightning.files.reader import open_channels
from pagnn_lightning.radio import UniformArray
from tests.files.saving import channels

ROWS, COLUMNS = 2, 4
PANEL = UniformArray(COLUMNS, ROWS)


def port_order(tmp_path, layout, shape, polarizations):
    np.save(tmp_path / "h.npy", channels(*shape))
    with open_channels(tmp_path / "h.npy", layout=layout) as opened:
        assert opened.ports.panel(f"upa:{ROWS}x{COLUMNS}")[1] == polarizations
        return opened.ports.order(PANEL, polarizations, None).reshape(polarizations, -1)


def assert_is_our_panel(positions):
    """In wavelengths, ``[antenna, 3]``."""
    np.testing.assert_allclose(positions - positions[0], PANEL.positions(), atol=1e-5)


@pytest.mark.parametrize(("kind", "name"), [("single", "V"), ("dual", "cross")])
def test_sionnas_element_order(tmp_path, kind, name):
    tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")
    array = tr38901.AntennaArray(ROWS, COLUMNS, kind, name, "omni", 299_792_458.0, device="cpu")
    order = port_order(tmp_path, "sionna", (1, 1, 1, 1, array.num_ant, 1, 1), 1 + (kind == "dual"))
    assert sorted(order[0]) == sorted(array.ant_ind_pol1.tolist())
    for ports in order:
        assert_is_our_panel(array.ant_pos.numpy()[ports])


@pytest.mark.parametrize("polarizations", [1, 2])
def test_quadrigas_element_order(tmp_path, polarizations):
    quadriga = pytest.importorskip("quadriga_lib")
    array = quadriga.arrayant.generate("3gpp", 10, M=ROWS, N=COLUMNS, pol=polarizations)
    order = port_order(tmp_path, "quadriga", (1, 8 * polarizations, 3, 2), polarizations)
    is_vertical = abs(array["e_theta_re"]).max((0, 1)) > abs(array["e_phi_re"]).max((0, 1))
    for ports in order:
        assert_is_our_panel(array["element_pos"].T[ports])
        assert len(set(is_vertical[ports])) == 1


def test_deepmimos_element_order(tmp_path):
    geometry = pytest.importorskip("deepmimo.generator.geometry")
    (ports,) = port_order(tmp_path, "deepmimo", (5, 1, 8, 3), 1)
    assert_is_our_panel(geometry._ant_indices((COLUMNS, ROWS))[ports] / 2)


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_sionnas_channels_are_precoded_at_least_as_well_as_by_its_rzf(pagnn, direction):
    phy, tr38901 = (
        pytest.importorskip("sionna.phy"),
        pytest.importorskip("sionna.phy.channel.tr38901"),
    )
    phy.config.seed = 0

    def antennas(rows, columns):
        return tr38901.AntennaArray(rows, columns, "single", "V", "omni", 3.5e9, device="cpu")

    model = tr38901.UMa(3.5e9, "low", antennas(1, 1), antennas(2, 8), direction, False, False)
    model.set_topology(*phy.channel.gen_single_sector_topology(20, 4, "uma"))
    paths, _ = model(1, 1000.0)
    np.save("a.npy", paths.numpy())
    flags = ["--layout=sionna", "--array=upa:2x8", "--snr-db=30", "--downlink-snr-db=10"]
    said = pagnn("precode", "a.npy", *flags, "--max-doppler-hz=0", "--output=v.npy").out
    assert "20 samples, 16 antennas, 4 users" in said
    assert "\nconvention      transpose " in said

    def as_matrix(values):  # [batch, user, antenna]
        return values.squeeze() if direction == "downlink" else values.squeeze().mT

    channel = as_matrix(paths.sum(5))
    channel = channel / channel.abs().square().mean().sqrt()
    theirs = phy.mimo.rzf_precoding_matrix(channel, alpha=0.4) / math.sqrt(4)

    def rate(precoder):  # Sionna sends G @ x, and its users receive H @ that.
        gains = (channel @ precoder).abs().square()
        own = gains.diagonal(dim1=1, dim2=2)
        return float((1 + own / (gains.sum(2) - own + 0.1)).log2().sum(1).mean())

    ours = as_matrix(torch.from_numpy(np.load("v.npy"))).mT
    torch.testing.assert_close(ours.norm(dim=(1, 2)), theirs.norm(dim=(1, 2)))
    assert rate(ours) >= rate(theirs) > 2 * rate(ours.conj())


def test_sionnas_ofdm_channel_is_not_summed_over_time(pagnn):
    np.save("h.npy", channels(2, 3, 1, 1, 8, 1, 12).repeat(14, 5))
    command = ["estimate", "h.npy", "--layout=sionna", "--snr-db=10", "--output=e.npy"]
    pagnn(*command, check=False).assert_refused("OFDM", "--axes")
    assert "14 subframes" in pagnn(*command, "--axes=sample,user,rx,tx,antenna,time,subcarrier").out


@pytest.mark.parametrize(
    ("shape", "advice"),
    [((4, 1, 1, 16, 23, 1), "Sionna RT"), ((3, 4, 1, 1, 16, 1, 48), "time,subcarrier")],
)
def test_sionnas_other_arrays_are_asked_about(pagnn, shape, advice):
    np.save("h.npy", channels(*shape))
    command = ["estimate", "h.npy", "--layout=sionna", "--snr-db=10", "--output=e.npy"]
    pagnn(*command, check=False).assert_refused("--axes", advice)


def test_one_of_deepmimos_cells(pagnn):
    users = np.array([{"channel": channels(1, 16, 32)} for _ in range(2)], object)
    scipy.io.savemat("d.mat", {"user": users})
    command = ["estimate", "d.mat", "--layout=deepmimo", "--model=ls", "--output=e.npy"]
    assert "2 samples × 32 subcarriers, 16 antennas" in pagnn(*command).out
    one = pagnn(*command, "--variable=user{2}.channel").out
    assert "1 sample × 32 subcarriers, 16 antennas" in one


@pytest.mark.parametrize(
    ("form", "flag"),
    [
        ("whole", "--layout=quadriga"),
        ("summed", "--layout=quadriga"),
        ("squeezed", "--layout=quadriga"),
        ("summed", "--axes=rx,antenna,sample"),
        ("squeezed", "--axes=rx,antenna,sample"),
    ],
)
def test_quadrigas_array_with_one_receive_antenna(pagnn, form, flag):
    whole = channels(1, 16, 5, 30)
    summed = whole.sum(2, keepdims=True)
    scipy.io.savemat("q.mat", {"H": {"whole": whole, "summed": summed}.get(form, summed.squeeze())})
    said = pagnn(
        "estimate", "q.mat", flag, "--noise-power=1", "--model=lmmse", "--output=h.npy"
    ).out
    assert "30 samples, 16 antennas" in said
    assert ("no axis for rx" in said) == (form == "squeezed" and "axes" in flag)
    expected = pagnn_lightning.estimate(summed.squeeze().T, 1, "lmmse")
    np.testing.assert_allclose(np.load("h.npy").squeeze().T, expected, atol=1e-5)


def test_a_name_that_matlab_dropped_is_pointed_out(pagnn):
    scipy.io.savemat("q.mat", {"H": channels(2, 16, 7)})
    outcome = pagnn("estimate", "q.mat", "--layout=quadriga", "--model=ls", "--output=h.npy")
    assert "read as rx, antenna, path, with no axis for sample" in outcome.err
    assert "Its paths, 7 of them, are summed" in outcome.out


def test_a_generators_file_trains_like_the_plain_one(tmp_path):
    paths = channels(20, 1, 1, 1, 8, 3, 1)
    panel = paths.sum(5).reshape(20, COLUMNS, ROWS).swapaxes(1, 2)[:, ::-1]
    np.save(tmp_path / "a.npy", paths)
    np.save(tmp_path / "b.npy", panel)
    sources = [
        ChannelFile(str(tmp_path / "a.npy"), layout="sionna"),
        ChannelFile(str(tmp_path / "b.npy"), "sample,row,column"),
    ]
    loaders = (EstimationData(source=s, array="upa:2x4").test_dataloader() for s in sources)
    torch.testing.assert_close(*(next(iter(loader)).truth.channel for loader in loaders))
    with pytest.raises(pagnn_lightning.InputError, match="axes of upa:2x4, not of ula"):
        EstimationData(source=sources[1])
