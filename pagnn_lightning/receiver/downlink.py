"""What a precoder is asked for, and the last steps from its beams to what is transmitted."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pagnn_lightning.errors import InputError, check_range
from pagnn_lightning.policies.observation import Observation
from pagnn_lightning.policies.posterior import Prediction
from pagnn_lightning.policies.precoder import project
from pagnn_lightning.radio.axes import Axis
from pagnn_lightning.radio.groups import Groups
from pagnn_lightning.radio.problem import Problem, check_weights
from pagnn_lightning.radio.setting import MAX_SNR_DB
from pagnn_lightning.radio.sounding import noise_power_at
from pagnn_lightning.radio.streams import check_streams
from pagnn_lightning.receiver.hardware import Hardware
from pagnn_lightning.receiver.options import Options
from pagnn_lightning.receiver.read import Source
from pagnn_lightning.solvers.robust import MAX_MOMENT_ENTRIES


@dataclass(frozen=True)
class Downlink:
    """The same for the function, the command and the tracker.

    Attributes:
        problem: The objective and the constraint.
        groups: The subcarriers that share a precoder.
        user_antennas: Those of each user, who gets at most so many ``streams``.
        snr_db: The one downlink SNR, or the median one.
        own_snrs: If each user has its own, those as ratios: ``[sample or 1, user × its antenna]``.
        weights: Any weights of the users, likewise.
        convention: How a user receives its beam.
    """

    problem: Problem
    groups: Groups
    user_antennas: int
    streams: int
    snr_db: float
    own_snrs: Tensor | None
    weights: Tensor | None
    convention: str

    @classmethod
    def of(cls, source: Source, given: Options, usual: Problem) -> "Downlink":
        """What the options leave out of the problem is as in the ``usual`` one."""
        user_antennas, streams = antennas_and_streams(source, given)
        snrs_db = user_table(source, "downlink_snr_db", user_antennas)
        assert snrs_db is not None
        for snr_db in snrs_db.aminmax():
            check_range("downlink_snr_db", float(snr_db), -MAX_SNR_DB, MAX_SNR_DB)
        return cls(
            usual.changed(given["objective"], given["constraint"]),
            Groups(source.subcarriers, given["subcarrier_group"]),
            user_antennas,
            streams,
            float(snrs_db.median()),
            10 ** (snrs_db / 10) if source.tables["downlink_snr_db"].ndim else None,
            user_table(source, "user_weights", user_antennas),
            given["convention"],
        )

    def check_robust_step(self, ports: int, users: int) -> None:
        """Refuse now what the robust step would refuse after the prediction."""
        if self.user_antennas == 1 and not self.problem.is_default:
            entries = len(self.groups.shares) * users * ports**2
            check_range("groups × users × antennas²", entries, 0, MAX_MOMENT_ENTRIES)

    def posed(self, observation: Observation, samples: np.ndarray) -> Observation:
        """The observation of these samples, with all but the users' own SNRs."""
        return replace(
            observation,
            problem=self.problem,
            downlink_noise_power=noise_power_at(self.snr_db),
            user_weights=rows_of(self.weights, samples),
            subcarrier_group=self.groups.size,
            user_antennas=self.user_antennas,
            streams=self.streams,
        )

    def transmitted(self, precoder: Tensor, is_active: Tensor, hardware: Hardware) -> Tensor:
        """The precoder for the ports as they are, with five axes and one subframe.

        Args:
            precoder: ``[sample, port, user × stream, subcarrier]``, for sound hardware.
            is_active: Where each user's antennas have SRS, ``[sample, 1, user, 1 or subcarrier]``.
                A user gets no power in a group in which it is silent.
            hardware: The faults that were taken out of the SRS.
        """
        is_active = is_active.unflatten(Axis.USER, (-1, self.user_antennas)).any(Axis.USER + 1)
        is_active = is_active.repeat_interleave(self.streams, Axis.USER)
        is_active = is_active.expand(-1, -1, -1, self.groups.subcarriers)
        is_served = self.groups.spread(self.groups.split(is_active).any(-1))
        beams = (precoder * is_served).unsqueeze(Axis.SUBFRAME)
        if hardware.changes_srs:
            beams = beams * hardware.precoding_factors()
        beams = hardware.as_given(project(beams, self.groups, self.problem.constraint.project))
        return beams.conj().resolve_conj() if self.convention == "transpose" else beams


def on_live_ports(posterior: Prediction, hardware: Hardware) -> Prediction:
    """Without the dead ports that were filled in, which can't help to make a null."""
    return posterior if hardware.dead is None else posterior.scaled(~hardware.dead[None, :, None])


def rows_of(table: Tensor | None, samples: np.ndarray) -> Tensor | None:
    """Those of a :func:`user_table` for these samples."""
    return None if table is None else table[samples % len(table)]


def user_table(source: Source, name: str, user_antennas: int) -> Tensor | None:
    """That option, if it is given, as ``[sample or 1, user × its antenna]``."""
    if name not in source.tables:
        return None
    values, samples, users = source.tables[name], source.samples, source.users // user_antennas
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, but are {values.dtype}.")
    if values.shape == (users, 1) and samples != users:  # As a spreadsheet has a vector.
        values = values.T
    table = torch.from_numpy(values.astype(float))
    if name == "user_weights":
        check_weights(torch.atleast_1d(table), samples, users)
    elif table.shape not in ((), (users,), (1, users), (samples, users)):
        raise InputError(
            f"{name} must be one number, [user] or [sample, user], which is [{users}] or "
            f"[{samples}, {users}], but its shape is {list(table.shape)}."
        )
    elif table.ndim == 1 and samples == users > 1:
        raise InputError(
            f"{name} could be one for each sample or for each user; give it as [1, {users}] or "
            f"[{samples}, {users}]."
        )
    table = table.expand(1, users) if table.ndim < 2 else table
    return table.repeat_interleave(user_antennas, 1)


def antennas_and_streams(source: Source, given: Options) -> tuple[int, int]:
    """Those of each user."""
    antennas = 1 if given["user_antennas"] is None else given["user_antennas"]
    ports = source.antennas * source.polarizations
    streams = min(antennas, ports) if given["streams"] is None else given["streams"]
    check_streams(ports, antennas, streams)
    if source.users % antennas:
        raise InputError(f"A user axis of {source.users} can't hold {antennas} antennas a user.")
    return antennas, streams
