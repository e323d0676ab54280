"""Each method's error against the strength of each impairment.

python -m benchmarks.impairment_strengths

It has 16 ports, 96 subcarriers and 4 soundings 1 ms apart, with 24 users at 10 km/h and 20 dB.
"""

import warnings
from typing import Any

import torch
from matplotlib.figure import Figure

import pagnn_lightning as pagnn
from benchmarks.table import RESULTS, Table
from benchmarks.workloads import draw
from pagnn_lightning.data import EstimationData, SalehValenzuela
from pagnn_lightning.radio import Impairments
from pagnn_lightning.radio.measures import power

ARRAY = "upa:2x4x2"
OF_USERS: dict[str, list[float]] = {
    "frequency_offset_hz": [0, 30, 100, 300],
    "phase_jump_deg": [0, 10, 45, 180],
    "power_jump_db": [0, 0.5, 1.5, 3],
    "timing_jump_s": [0, 3e-8, 1e-7, 3e-7],
    "missed_chance": [0, 0.1, 0.2, 0.4],
}
OF_PORTS: dict[str, list[float]] = {
    "port_phase_deg": [0, 10, 30, 90],
    "port_gain_db": [0, 1, 2, 4],
    "port_delay_s": [0, 2e-7, 1e-6, 5e-6],
    "dead_ports": [0, 1, 3, 6],
    "spurs": [0, 1, 2, 4],
    "interpolated_comb": [1, 2, 3, 4],
}
UNCHECKED = {"check": False}
# A user's impairments spoil a prediction, and the receiver's spoil an estimate already.
METHODS: dict[int, dict[str, dict[str, Any]]] = {
    1: {"adaptive": {}, "adaptive, unchecked": UNCHECKED, "doing nothing": {"model": "ls"}},
    0: {"adaptive": {}, "adaptive, unchecked": UNCHECKED, "doing nothing": {"model": "ls"}},
}
METHODS[1] |= {name: {"model": name} for name in ("autoregressive", "wiener")}
METHODS[0] |= {name: {"model": name} for name in ("pagnn-complex", "user-lmmse", "threshold")}


def errors_db(impairment: str, strength: float) -> dict[str, float]:
    horizon, faults = int(impairment in OF_USERS), {impairment: strength}
    data = EstimationData(
        source=SalehValenzuela(clusters=5),
        array=ARRAY,
        subcarriers=96,
        users=4,
        subframes=4 if horizon else 1,
        horizon=horizon,
        speed_kmh=10,
        uplink_snr_db=20,
        impairments=Impairments(**faults),  # type: ignore[arg-type]
    )
    batch, found = draw(data, 6), {}
    for name, options in METHODS[horizon].items():
        guess = pagnn.estimate(batch.observation.srs, array=ARRAY, horizon=horizon, **options)
        error = power(guess - batch.truth.channel).sum() / power(batch.truth.channel).sum()
        found[name] = float(10 * error.log10())
    return found


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", pagnn.OutOfRangeWarning)
    table = Table("impairment-strengths", ["impairment", "strength", "method", "nmse_db"])
    figure, lines = Figure(figsize=(12, 8), layout="constrained"), {}
    *panels, legend = figure.subplots(3, 4).ravel()
    colours = {name: f"C{n}" for n, name in enumerate(METHODS[1] | METHODS[0])}
    for axes, (name, strengths) in zip(panels, (OF_USERS | OF_PORTS).items(), strict=True):
        for value in strengths:
            if not table.rows(impairment=name, strength=value):
                for method, error_db in errors_db(name, value).items():
                    table.add(impairment=name, strength=value, method=method, nmse_db=error_db)
        for method in METHODS[int(name in OF_USERS)]:
            errors = [float(row["nmse_db"]) for row in table.rows(impairment=name, method=method)]
            labels = [f"{value:g}" for value in strengths]
            (lines[method],) = axes.plot(labels, errors, "o-", color=colours[method])
        axes.set(
            xlabel=name, ylabel=f"{'Prediction' if name in OF_USERS else 'Estimate'}'s NMSE (dB)"
        )
    legend.axis("off")
    legend.legend(lines.values(), lines, loc="center", frameon=False)
    figure.savefig(RESULTS / "impairment-strengths.png", dpi=110)
