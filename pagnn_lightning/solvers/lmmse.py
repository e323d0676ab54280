"""Linear MMSE estimation and prediction from second-order statistics."""

from typing import NamedTuple

import torch
from torch import Tensor

from pagnn_lightning.radio.jakes import jakes_correlation


def lmmse_from_paths(srs: Tensor, paths: Tensor, noise_power: float) -> Tensor:
    """The LMMSE estimate for the covariance C = PPᴴ, solved in the smaller of P's dimensions.

    Args:
        srs: ``[..., antenna, subframe]``.
        paths: Steering vectors, each scaled by its RMS gain: ``[..., antenna, path]``.
        noise_power: Variance of one entry of the SRS.
    """
    antennas, count = paths.shape[-2:]
    identity = torch.eye(min(antennas, count), dtype=paths.dtype, device=paths.device)
    if count < antennas:
        return paths @ torch.linalg.solve(paths.mH @ paths + noise_power * identity, paths.mH @ srs)
    return srs - noise_power * torch.linalg.solve(paths @ paths.mH + noise_power * identity, srs)


class Factor(NamedTuple):
    """One axis's factor of a Kronecker covariance.

    Attributes:
        strengths: The eigenvalues of the covariance between the sounded places, ``[mode]``.
        modes: Its eigenvectors, ``[sounded place, mode]``.
        onto: The covariance of the wanted places with each mode, ``[wanted place, mode]``.
    """

    strengths: Tensor
    modes: Tensor
    onto: Tensor

    @classmethod
    def of(cls, cross: Tensor, among_sounded: Tensor) -> "Factor":
        """From the covariance ``[wanted place, sounded place]``, and that of the sounded ones."""
        strengths, modes = torch.linalg.eigh(among_sounded)
        return cls(strengths.clamp(min=0), modes, cross @ modes)


def jakes_factor(subframes: int, horizon: float, doppler: float, device: torch.device) -> Factor:
    """For the subframe at the horizon, with the largest Doppler shift in cycles per subframe."""
    jakes = jakes_correlation(torch.tensor([*range(1 - subframes, 1), horizon]), doppler)
    factor = Factor.of(cross=jakes[-1:, :-1], among_sounded=jakes[:-1, :-1])
    return Factor(*(part.to(device) for part in factor))


def kronecker_wiener(
    srs: Tensor, strengths: Tensor, beams: Tensor, time: Factor | None, band: Factor | None
) -> tuple[Tensor, Tensor]:
    """The Wiener filter for a covariance that is a product over antennas, subframes and tones.

    Along the eigenmodes of all three, each amplitude has a gain of its own. An axis with no factor
    has the length 1.

    Args:
        srs: ``[vector, subframe, antenna, pilot tone]``.
        strengths: The spatial covariance's eigenvalues over the noise power, ``[beam]``.
        beams: Its eigenvectors, ``[antenna, beam]``.
        time: For one wanted subframe.
        band: For all the subcarriers.

    Returns:
        The mean ``[vector, antenna, subcarrier]``, and its error along each beam over the noise.
    """
    one = strengths.new_ones(1, 1)
    single = Factor(one[0], one, one)
    time, band = time or single, band or single
    # The covariance of the wanted subframe with each mode in time, for each beam.
    ahead = time.onto[0, :, None, None] * strengths[:, None]  # [time mode, beam, 1]
    gains = ahead / (time.strengths[:, None, None] * strengths[:, None] * band.strengths + 1)
    taps = (time.modes @ gains.flatten(1)).view(gains.shape)  # [subframe, beam, band mode]
    in_beams = (srs.to(beams) @ band.modes.conj().to(beams)).mT @ beams.conj()
    filtered = (taps.mT * in_beams).sum(1)  # [vector, band mode, beam]
    mean = (filtered @ beams.T).mT @ band.onto.T.to(beams)
    errors = strengths - (gains * ahead).sum(0) @ band.onto.abs().square().mean(0)
    return mean.to(srs), errors.clamp(min=0)
