"""The solver against the max-min optimum of a cell-free network, by cone programming."""

import clarabel
import numpy as np
import pytest
import torch
from scipy import sparse

from pagnn_lightning.data import CellFreeData, Rayleigh
from pagnn_lightning.policies import PerfectSitesBound
from pagnn_lightning.radio import Deployment, MaxMinRate, PathLoss
from pagnn_lightning.tasks import PrecodingTask
from tests.helpers import batch_of

# The urban setting of Nokia's OLP-GNN (arXiv 2406.04456), whose loss is 140.69 dB at 1 km.
URBAN = {
    "deployment": Deployment("disc", 1000, 18.5, PathLoss(140.69 - 3 * 39.39, 39.39), 6),
    "source": Rayleigh(),
    "downlink_power_dbm": 114.98,
    "downlink_noise_dbm": 0,
}


def least_site_power(channel, sites, sinr):
    """The least power of the busiest site that gives each user that SINR, in noise of power 1."""
    antennas, users = channel.shape
    # Each row is one unknown: a real or imaginary part of the precoder, and last the amplitude.
    unknowns = np.eye(2 * antennas * users + 1)
    beams = (unknowns[:, :-1:2] + 1j * unknowns[:, 1::2]).reshape(-1, antennas, users)
    gains = channel.conj().T @ beams
    cones = []  # The norm of all but each cone's first entry is at most that entry.
    for user in range(users):
        others = np.delete(gains[:, user], user, 1)
        signal = gains[:, user, user, None].real / np.sqrt(sinr)
        cones.append(np.hstack([signal, others.real, others.imag, 0 * signal]))
    for site in np.split(beams, sites, 1):
        entries = site.reshape(len(unknowns), -1)
        cones.append(np.hstack([unknowns[:, -1:], entries.real, entries.imag]))
    constants = np.zeros(sum(cone.shape[1] for cone in cones))
    constants[2 * users - 1 : 2 * users**2 : 2 * users] = 1  # The noise ends each user's cone.

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((len(unknowns),) * 2),
        unknowns[-1],
        sparse.csc_matrix(-np.hstack(cones).T),
        constants,
        [clarabel.SecondOrderConeT(cone.shape[1]) for cone in cones],
        settings,
    ).solve()
    return solution.x[-1] ** 2 if "Solved" in str(solution.status) else np.inf


@pytest.mark.parametrize(("sites", "antennas", "users"), [(24, 1, 9), (4, 2, 3), (12, 1, 4)])
@torch.no_grad()
def test_the_solver_is_near_the_optimum(sites, antennas, users):
    data = CellFreeData(sites=sites, antennas=antennas, users=users, **URBAN)
    task, batch = PrecodingTask(PerfectSitesBound(100), objective=MaxMinRate()), batch_of(data, 4)
    task.fit_to(data)
    (rates,) = task.scores(batch, task(task.observe(batch)))["min_rate"]
    for channel, rate in zip(batch.truth.channel.cdouble().numpy(), rates.tolist(), strict=True):
        reachable, beyond = (2 ** (share * rate) - 1 for share in (0.999, 1.005))
        assert least_site_power(channel, sites, reachable) <= 1 / sites
        assert least_site_power(channel, sites, beyond) > 1 / sites
