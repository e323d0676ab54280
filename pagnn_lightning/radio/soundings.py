"""How pilots reach the receiver: at every antenna, through analog combiners, or at the users."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pagnn_lightning.configurable import Configurable
from pagnn_lightning.errors import MAX_ANTENNAS, InputError, check_count
from pagnn_lightning.radio.draws import Draws
from pagnn_lightning.radio.measures import normalize_power
from pagnn_lightning.radio.phases import unit_modulus

if TYPE_CHECKING:
    from pagnn_lightning.radio.setting import Setting

MAX_FEEDBACK_BITS = 1024
MAX_SEED = 2**32 - 1
PILOTS_KEY = 100  # It keeps the pilots' random numbers apart from those of any sample.


class Sounding(Configurable):
    """How each user's pilots y = Φh + n arise from its channel h, with white noise n.

    This class is the paper's sounding reference signal (SRS), which is received at every antenna,
    so that Φ is the identity. For any other sounding, define :meth:`matrix` in a subclass. A
    policy's observation then has the LMMSE estimate from y as its ``srs``, and Φ in its
    ``operator``.

    Attributes:
        feedback_bits: The number of bits in which each user reports its pilots, or None if the base
            station has them exactly.
        serves: The name of the only data module that it is for, or None
            for :class:`.EstimationData` and :class:`.PrecodingData`.
        has_phase_shifters: Set it if your :meth:`project` rounds to the link's ``phase_bits``.
            Otherwise that setting is refused.

    Example:
        Switches that connect every fourth antenna to a receiver:

        >>> class EveryFourth(Sounding):
        ...     def matrix(self, setting, covariance):
        ...         return torch.eye(setting.array.antennas, dtype=torch.cfloat)[::4]
        >>> from pagnn_lightning.data import EstimationData
        >>> data = EstimationData(antennas=32, sounding=EveryFourth())
        >>> next(iter(data.test_dataloader())).observation.operator.matrix.shape
        torch.Size([8, 32])
    """

    feedback_bits: int | None = None
    serves: str | None = None
    has_phase_shifters = False

    def matrix(self, setting: "Setting", covariance: Tensor) -> Tensor | None:
        """The measurement matrix, which becomes Φ once it has gone through :meth:`project`.

        It must be the same on every call, so seed any random numbers.

        Args:
            setting: The link. Its ``array.antennas`` is the number of columns.
            covariance: The channel's long-term covariance E[hhᴴ], ``[antenna, antenna]``. It is
                complex with double precision, and the result may have either precision.

        Returns:
            Complex ``[pilot, antenna]``, or None for the identity.
        """
        return None

    def project(self, matrix: Tensor, setting: "Setting") -> Tensor:
        """The nearest Φ that the hardware allows. By default, each row is scaled to unit norm.

        With such rows, the link's uplink SNR is that of a pilot. Fixed pilots go through it once.
        Those that are trained with a task's ``learn_pilots`` go through it for each batch, so it
        must then pass gradients.

        Args:
            matrix: The fixed or the learned values, complex ``[pilot, antenna]`` at any scale.
            setting: The link, which has the phase shifters' ``phase_bits``.

        Returns:
            Complex ``[pilot, antenna]``.
        """
        return normalize_power(matrix, dim=1)

    def fixed_pilots(self, setting: "Setting", covariance: Tensor) -> Tensor:
        """Φ, unless a policy has learned its own.

        :meta private:
        """
        matrix, antennas = self.matrix(setting, covariance), len(covariance)
        if not (isinstance(matrix, Tensor) and matrix.ndim == 2 and matrix.shape[1] == antennas):
            given = list(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
            raise InputError(
                f"{type(self).__name__}.matrix must return a tensor [pilot, {antennas} antennas], "
                f"but returned {given}."
            )
        allowed = self.project(matrix.to(torch.complex64), setting)
        return allowed.to(torch.complex64).resolve_conj()

    @property
    def is_full(self) -> bool:
        """Whether Φ is the identity, so that the pilots are received at every antenna."""
        return type(self).matrix is Sounding.matrix

    def check(self, setting: "Setting") -> None:
        """Raise an :class:`.InputError` if it can't sound this link. Data modules call it."""
        if setting.impairments and not self.is_full:
            raise InputError(
                f"Impairments are those of single antennas, which {type(self).__name__} combines."
            )


FULL_SRS = Sounding()


class AnalogCombining(Sounding):
    """A hybrid array's uplink: each pilot is a sum of all antennas through phase shifters.

    The rows of Φ have entries of one magnitude, and unit norm. Their phases are random, unless
    they are learned.

    Args:
        pilots: The number of such sums that are received of each user in a subframe.
        seed: Chooses the random phases.
    """

    has_phase_shifters = True

    def __init__(self, pilots: int = 16, seed: int = 0) -> None:
        check_count("pilots", pilots, 1, MAX_ANTENNAS)
        check_count("seed", seed, 0, MAX_SEED)
        self.pilots, self.seed = pilots, seed

    def matrix(self, setting: "Setting", covariance: Tensor) -> Tensor:
        return random_rows(self.pilots, setting.array.antennas, self.seed)

    def project(self, matrix: Tensor, setting: "Setting") -> Tensor:
        return unit_modulus(matrix, setting.phase_bits) / math.sqrt(matrix.shape[1])


class DownlinkPilots(Sounding):
    """FDD: the base station sends pilots of unit norm, and each user reports what it has heard.

    Unless they are learned, the pilots are random vectors with the channel's own covariance, so
    that they spend no power where no user can be. The link's uplink SNR is then the pilots' SNR.

    Args:
        pilots: The number of pilots in a subframe.
        feedback_bits: The bits of each user's report. With None, the feedback is unlimited.
        seed: Chooses the random pilots.
    """

    def __init__(self, pilots: int = 8, feedback_bits: int | None = None, seed: int = 0) -> None:
        check_count("pilots", pilots, 1, MAX_ANTENNAS)
        check_count("seed", seed, 0, MAX_SEED)
        if feedback_bits is not None:
            check_count("feedback_bits", feedback_bits, 1, MAX_FEEDBACK_BITS)
        self.pilots, self.feedback_bits, self.seed = pilots, feedback_bits, seed

    def matrix(self, setting: "Setting", covariance: Tensor) -> Tensor:
        strengths, modes = torch.linalg.eigh(covariance)
        root = modes * strengths.clamp(min=0).sqrt() @ modes.mH
        white = random_rows(self.pilots, setting.array.antennas, self.seed)
        return white @ root.to(white)

    def check(self, setting: "Setting") -> None:
        super().check(setting)
        is_one_vector = (setting.subcarriers, setting.subframes, setting.user_antennas) == (1, 1, 1)
        if self.feedback_bits and not is_one_vector:
            raise InputError(
                "A report describes one channel vector, so feedback_bits needs --data.subframes 1, "
                "users with one antenna, and no subcarriers."
            )


def random_rows(rows: int, antennas: int, seed: int) -> Tensor:
    """CN(0, 1), ``[row, antenna]``. More rows leave the first ones as they are."""
    return Draws((seed, PILOTS_KEY), range(rows)).complex_normal(antennas)
